"""Completion in shells. Their scripts, in shells/, run `sandlot __complete LINE [WORD]`.

The answer is a candidate a line, with any description after a tab. `:files` adds the shell's own file names,
and so does an empty answer. No shell evaluates any of it.
"""

import re
import shlex
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import typer

from sandlot.cli import printing

if TYPE_CHECKING:
    from sandlot import Client

app = typer.Typer()

COMPLETE_COMMAND = "__complete"

Candidates = dict[str, str]  # each with its description

_FILES = ":files"
_TIMEOUT = 2  # seconds for the server
_SHELL_SAFE = re.compile(r"[\w.:/@=+-]+")  # bash puts a candidate on the line as it is
_RESOURCE_LISTERS: "dict[str, Callable[[Client], Iterable[tuple[str | None, str]]]]" = {
    "sandbox": lambda client: ((it.name, it.state) for it in client.sandboxes.list()),
    "template": lambda client: ((it.name, "") for it in client.templates.list()),
    "image": lambda client: ((it.reference, "") for it in client.images.list()),
    "snapshot": lambda client: ((it.name or it.id, "") for it in client.snapshots.list()),
    "volume": lambda client: ((it.name or it.id, "") for it in client.volumes.list()),
    "credential": lambda client: ((it.name, "") for it in client.credentials.list()),
}


@app.command()
def completion(shell: Literal["bash", "zsh", "fish"]) -> None:
    """Print a shell's script for completing with Tab.

    For bash, in ~/.bashrc: eval "$(sandlot completion bash)"
    """
    print((Path(__file__).parent / "shells" / f"sandlot.{shell}").read_text(), end="", flush=True)


def print_completions(request: list[str], commands: Callable[[str], Any]) -> int:
    """LINE ends at the cursor. WORD is the end of it that the shell replaces, if not the whole last word."""
    with suppress(Exception):  # an error would land in the middle of what is being typed
        _, *words, last = _split(request[0])
        found = _candidates(commands(words[0] if words else ""), words, last)
        kept = len(last) - len(request[1]) if request[1:] and last.endswith(request[1]) else 0
        for name, description in found.items():
            if name == _FILES:
                print(name)
            elif name.startswith(last) and _SHELL_SAFE.fullmatch(name):
                print(f"{name[kept:]}\t{printing.format_value(description)}".rstrip("\t"))
    return 0


def _split(line: str) -> list[str]:
    """The last word may be empty, or in an open quote."""
    for closing in "", "'", '"':
        with suppress(ValueError):
            *words, last = shlex.split(f"{line}_{closing}")
            return [*words, last[:-1]]
    return []


def _candidates(command: Any, words: list[str], last: str) -> Candidates:
    while words and hasattr(command, "commands"):
        command, words = command.commands[words[0]], words[1:]
    options = {
        name: it for it in command.params if it.param_type_name == "option" for name in _option_names(it)
    }
    arguments = [it for it in command.params if it.param_type_name == "argument"]
    open_option, ended = None, False
    for word in words:
        if open_option:
            open_option = None
        elif word == "--" and not ended:
            ended = True
        elif word.startswith("-") and word != "-" and not ended:
            open_option = options[word] if word in options and not options[word].is_flag else None
        elif arguments and arguments[0].name == "argv":
            return {}  # the rest is the program's own
        elif arguments and arguments[0].nargs == 1:
            del arguments[0]
    name, equals, _ = last.partition("=")
    if open_option:
        return _parameter_values(open_option)
    if last.startswith("-") and not ended:
        if equals:
            return {f"{name}={value}": summary for value, summary in _parameter_values(options[name]).items()}
        visible = {name: it.help or "" for name, it in options.items() if name[1] == "-" and not it.hidden}
        return visible | {"--help": ""}
    if hasattr(command, "commands"):
        return {name: it.get_short_help_str(60) for name, it in command.commands.items() if not it.hidden}
    if command.name == "cp":
        places = {} if re.search("[/.:~]", last) else _fetch_names("sandbox")
        return {f"{name}:": "" for name in places} | {_FILES: ""}
    return _parameter_values(arguments[0]) if arguments else {}


def _option_names(option: Any) -> list[str]:
    return [*option.opts, *option.secondary_opts]


def _parameter_values(parameter: Any) -> Candidates:
    if choices := [item.value for item in parameter.shell_complete(None, "") if item.type == "plain"]:
        return dict.fromkeys(choices, "")
    kinds = {parameter.name, (parameter.metavar or "").lower()} & set(_RESOURCE_LISTERS)
    return _fetch_names(min(kinds)) if kinds else {}


def _fetch_names(kind: str) -> Candidates:
    """From a server that runs, if it answers soon. None is started."""
    from sandlot import Client

    found: Candidates = {}

    def fetch() -> None:
        with suppress(Exception), client:
            found.update({name: summary for name, summary in _RESOURCE_LISTERS[kind](client) if name})

    client = Client()
    fetcher = threading.Thread(target=fetch, daemon=True)
    fetcher.start()
    fetcher.join(_TIMEOUT)
    return dict(found)
