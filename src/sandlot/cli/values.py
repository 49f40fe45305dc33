"""Arguments and options that several commands take."""

import os
import shlex
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

from sandlot.settings import units
from sandlot.settings.text import read_text


def _option(parse: Callable[[str], float], metavar: str) -> Callable[..., Any]:
    def parser(text: str) -> float:
        try:
            return parse(text)
        except ValueError as error:
            raise typer.BadParameter(str(error)) from None

    def option(help: str, *names: str, kind: Callable[..., Any] = typer.Option) -> Any:
        return kind(*names, parser=parser, metavar=metavar, help=help)

    return option


duration = _option(units.parse_seconds, "DURATION")  # in seconds
mebibytes = _option(units.parse_mebibytes, "SIZE")
gibibytes = _option(lambda text: units.parse_mebibytes(text, bare=1024) / 1024, "SIZE")
cpus = _option(units.parse_cpus, "CPUS")

Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
SandboxRef = Annotated[str, typer.Argument(metavar="SANDBOX", help="A name or an id.")]
SandboxRefs = Annotated[list[str], typer.Argument(metavar="SANDBOX", help="Names or ids.")]
User = Annotated[str | None, typer.Option("--user", "-u", help="The user to act as, in the sandbox.")]
Cwd = Annotated[str | None, typer.Option("--cwd", "--workdir", "-w", help="The directory to start in.")]
NoStdin = Annotated[bool, typer.Option("--no-stdin", "-n", help="Leave standard input unread.")]
Labels = Annotated[list[str] | None, typer.Option("--label", "-l", metavar="NAME=VALUE", help="Repeatable.")]
Env = Annotated[
    list[str] | None,
    typer.Option("--env", "-e", metavar="NAME[=VALUE]", help="A variable; with no value, yours. Repeatable."),
]
EnvFiles = Annotated[
    list[Path] | None, typer.Option("--env-file", metavar="FILE", help="NAME=value lines. Repeatable.")
]
AllTenants = Annotated[bool, typer.Option("--all", "-a", help="Every tenant's. For the operator.")]
EventTypes = Annotated[list[str] | None, typer.Option("--type", help="Such as sandbox.*. Repeatable.")]
Ref = Annotated[str, typer.Argument(help="A name or an id.")]
NewName = Annotated[str | None, typer.Argument(help="To use in place of its id.")]
Description = Annotated[str | None, typer.Option(help="A note on what it is for.")]
Detach = Annotated[bool, typer.Option("--detach", "-d", help="Start it, and do not wait for its end.")]
Credentials = Annotated[
    list[str] | None,
    typer.Option("--credential", metavar="NAME", help="A stored one to give it. Repeatable."),
]
Main = Annotated[
    str | None,
    typer.Option(
        metavar="'PROGRAM...'", help="Run at each start, with no shell. The sandbox stops when it ends."
    ),
]
Cpu = Annotated[float | None, cpus("Such as 2, 0.5 or 500m.", "--cpu", "--cpus")]
Memory = Annotated[int | None, mebibytes("Such as 512MiB or 2GiB.", "--memory", "-m")]
Shm = Annotated[int | None, mebibytes("The size of /dev/shm.", "--shm-size", "--shm")]
Disk = Annotated[float | None, gibibytes("Such as 10GiB.")]
MaxProcesses = Annotated[
    int | None, typer.Option("--max-processes", "--pids-limit", help="Threads count too.")
]
Idle = Annotated[float | None, duration("Stop when idle for this long; 0 for never.")]
Ttl = Annotated[float | None, duration("Pause after this long; 0 for never.")]
HardTtl = Annotated[float | None, duration("Delete after this long; 0 for never.")]
AutoResume = Annotated[
    bool | None, typer.Option(help="Wake it when a command, a file or a preview is asked for.")
]


def parse_pairs(given: Iterable[str] | None, option: str = "--label") -> dict[str, str]:
    found = {}
    for pair in given or ():
        name, equals, found[name] = pair.partition("=")
        if not name or not equals:
            raise typer.BadParameter("write it as NAME=VALUE", param_hint=option)
    return found


def text_or_file(given: str) -> str:
    """Itself, or for @FILE what the file holds."""
    return read_text(Path(os.path.expanduser(given[1:]))) if given.startswith("@") else given


def split_command(line: str | None, option: str) -> list[str] | None:
    try:
        return None if line is None else shlex.split(line)
    except ValueError as error:
        raise typer.BadParameter(str(error).lower(), param_hint=option) from None


def dependent_options(option: str, **fields: object) -> Any:
    """An object of the fields that are given, or None. `option` gives the first, which the others need."""
    given = {name: value for name, value in fields.items() if value is not None}
    if given and next(iter(fields)) not in given:
        raise typer.BadParameter(
            f"it is missing, and its {' and '.join(given)} cannot stand alone", param_hint=option
        )
    return given or None


def add_group(parent: typer.Typer, name: str, help: str) -> typer.Typer:
    child = typer.Typer(name=name, help=help, no_args_is_help=True)
    parent.add_typer(child)
    return child
