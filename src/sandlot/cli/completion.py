"""Shell completion. The scripts in shells/ run `sandlot __complete LINE [WORD]`.

The output has one candidate per line, with an optional description after a tab. `:files`, or empty output,
makes the shell add file names. The shell never evaluates the output.
"""

import re
import shlex
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from sandlot.cli import printing

if TYPE_CHECKING:
    from sandlot import Client

app = typer.Typer()

COMPLETE_COMMAND = "__complete"

Candidates = dict[str, str]  # candidate -> description

_FILES = ":files"
_TIMEOUT = 2  # seconds to wait for the server
_SHELL_SAFE = re.compile(r"[\w.:/@=+-]+")  # bash inserts candidates without quoting
_RESOURCE_LISTERS: "dict[str, Callable[[Client], Iterable[tuple[str | None, str]]]]" = {
    "sandbox": lambda client: ((it.name, it.state) for it in client.sandboxes.list()),
    "template": lambda client: ((it.name, "") for it in client.templates.list()),
    "image": lambda client: ((it.reference, "") for it in client.images.list()),
    "snapshot": lambda client: ((it.name or it.id, "") for it in client.snapshots.list()),
    "volume": lambda client: ((it.name or it.id, "") for it in client.volumes.list()),
    "credential": lambda client: ((it.name, "") for it in client.credentials.list()),
}


@app.command()
def completion(
    shell: Annotated[
        Literal["bash", "zsh", "fish"], typer.Argument(help="The shell to print the script for.")
    ],
) -> None:
    """Print a shell's tab completion script.

    For bash, add to ~/.bashrc: eval "$(sandlot completion bash)"

    For zsh, add to ~/.zshrc after compinit: eval "$(sandlot completion zsh)"

    For fish, add to ~/.config/fish/config.fish: sandlot completion fish | source

    Resource names are completed if a running server responds within 2 seconds.
    """
    print((Path(__file__).parent / "shells" / f"sandlot.{shell}").read_text(), end="", flush=True)


def print_completions(request: list[str], commands: Callable[[str], Any]) -> int:
    """Print the candidates for LINE, which ends at the cursor. WORD is the part that the shell replaces."""
    with suppress(Exception):  # an error message would corrupt the line being typed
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
    """Split a line into words. The last word may be empty or inside an open quote."""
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
            return {}  # the remaining words belong to the program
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
        sandboxes = {} if re.search("[/.:~]", last) else _fetch_names("sandbox")
        return {f"{name}:": "" for name in sandboxes} | {_FILES: ""}
    return _parameter_values(arguments[0]) if arguments else {}


def _option_names(option: Any) -> list[str]:
    return [*option.opts, *option.secondary_opts]


def _parameter_values(parameter: Any) -> Candidates:
    if choices := [item.value for item in parameter.shell_complete(None, "") if item.type == "plain"]:
        return dict.fromkeys(choices, "")
    kinds = {parameter.name, (parameter.metavar or "").lower()} & set(_RESOURCE_LISTERS)
    return _fetch_names(min(kinds)) if kinds else {}


def _fetch_names(kind: str) -> Candidates:
    """Fetch resource names if a server is running and responds quickly. This never starts a server."""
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
