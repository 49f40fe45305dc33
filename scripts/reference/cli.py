"""The command line's page, from the same Typer objects that print `--help`."""

import inspect
import re
from collections.abc import Iterator
from typing import Any

import typer

from .markdown import Page, escape, link


def render(app: typer.Typer) -> Page:
    page = Page("Command line", "the help texts in src/sandlot/cli")
    root: Any = typer.main.get_command(app)
    for path, command in _walk("sandlot", root):
        if command is not root:
            page.heading(path.count(" ") + 1, f"`{path}`")
        _add_command(page, path, command)
        if command is root:
            page.add("Every command also takes `-h` or `--help`.")
    return page


def _subcommands(command: Any) -> dict[str, Any]:
    return {name: each for name, each in sorted(getattr(command, "commands", {}).items()) if not each.hidden}


def _walk(path: str, command: Any) -> Iterator[tuple[str, Any]]:
    yield path, command
    for name, subcommand in _subcommands(command).items():
        yield from _walk(f"{path} {name}", subcommand)


def _add_command(page: Page, path: str, command: Any) -> None:
    context = typer.Context(command, info_name=path)
    page.describe(path, command.help)
    _add_help(page, command.help)
    page.code("text", " ".join(filter(None, [path, *_usage(command, context)])))
    for kind in "argument", "option":
        parameters = [it for it in command.params if it.param_type_name == kind and not it.hidden]
        page.table(
            [kind.title(), "Description"], [_format_parameter(page, path, it, context) for it in parameters]
        )
    page.table(
        ["Command", "Description"],
        [
            (link(f"`{name}`", f"{path} {name}"), escape(inspect.cleandoc(each.help or "").split("\n\n")[0]))
            for name, each in _subcommands(command).items()
        ],
    )
    _add_help(page, command.epilog)


def _usage(command: Any, context: typer.Context) -> list[str]:
    hidden = {piece for it in command.params if it.hidden for piece in it.get_usage_pieces(context)}
    return [re.sub("[{}]", "", it) for it in command.collect_usage_pieces(context) if it not in hidden]


def _add_help(page: Page, text: str | None) -> None:
    """A paragraph that starts with \\b is preformatted, as in Click."""
    for paragraph in inspect.cleandoc(text or "").partition("\f")[0].split("\n\n"):
        if paragraph.lstrip().startswith("\b"):
            page.code("text", paragraph.partition("\n")[2])
        else:
            page.add(_format_flags(escape(" ".join(paragraph.split()))))


def _format_flags(text: str) -> str:
    """Put flags and environment variables in code spans: help texts are written for a terminal."""
    parts = re.split(r"(`[^`]+`)", text)
    parts[::2] = [
        re.sub(r"(?<![\w-])(--[a-z][\w-]*|SANDLOT_\w+(?:=\w+)?)", r"`\1`", part) for part in parts[::2]
    ]
    return "".join(parts)


def _format_parameter(page: Page, path: str, parameter: Any, context: typer.Context) -> tuple[str, str]:
    name, full_help = parameter.get_help_record(context)
    description = _format_flags(page.describe(f"{path}: {name}", parameter.help))
    # Typer appends notes to the help, as in "[default: 5; required]".
    notes = full_help.removeprefix(parameter.help or "").strip()[1:-1].split("; ")
    for note in filter(None, notes):
        if note.startswith("default: "):
            description += f" Default: `{note.removeprefix('default: ')}`."
        elif note == "required":
            description += " Required."
        else:
            description += f" Range: `{note}`." if "x" in re.findall(r"\w+", note) else f" ({escape(note)})"
    if parameter.multiple and "repeat" not in description.lower():
        description += " Can be repeated."
    name = re.sub(r"<list\[(\w+)\]>", r"<\1>", name).replace(" range>", ">")
    if parameter.param_type_name == "argument":
        name = name.removesuffix(" <str>")
    return f"`{name}`", description
