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


duration = _option(units.parse_seconds, "DURATION")  # parsed to seconds
mebibytes = _option(units.parse_mebibytes, "SIZE")
gibibytes = _option(lambda text: units.parse_mebibytes(text, bare=1024) / 1024, "SIZE")
cpus = _option(units.parse_cpus, "CPUS")

Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
SandboxRef = Annotated[str, typer.Argument(metavar="SANDBOX", help="The sandbox's name or id.")]
SandboxRefs = Annotated[list[str], typer.Argument(metavar="SANDBOX", help="The sandboxes' names or ids.")]
User = Annotated[
    str | None, typer.Option("--user", "-u", help="The user in the sandbox. Default: the sandbox's user.")
]
Cwd = Annotated[
    str | None,
    typer.Option("--cwd", "--workdir", "-w", help="The working directory. Default: the sandbox's."),
]
NoStdin = Annotated[
    bool, typer.Option("--no-stdin", "-n", help="Do not read stdin. Use this inside a `while read` loop.")
]
Labels = Annotated[
    list[str] | None, typer.Option("--label", "-l", metavar="NAME=VALUE", help="A label. Repeatable.")
]
LabelFilter = Annotated[
    list[str] | None,
    typer.Option("--label", "-l", metavar="NAME=VALUE", help="Only sandboxes with this label. Repeatable."),
]
Env = Annotated[
    list[str] | None,
    typer.Option(
        "--env",
        "-e",
        metavar="NAME[=VALUE]",
        help="Set an environment variable. NAME alone passes on your own value. Overrides --env-file. "
        "Repeatable.",
    ),
]
EnvFiles = Annotated[
    list[Path] | None,
    typer.Option(
        "--env-file",
        metavar="FILE",
        help="Read variables from a file of NAME=value lines (UTF-8 or UTF-16). Comments, `export` and "
        "quoted multi-line values work, and $ is never expanded. Double quotes process backslash "
        "escapes, so put Windows paths in single quotes. Repeatable; later files win.",
    ),
]
AllTenants = Annotated[bool, typer.Option("--all", "-a", help="Include all tenants. Operator only.")]
EventTypes = Annotated[
    list[str] | None,
    typer.Option(
        "--type", help="Only this event type. A final * makes it a prefix, as in sandbox.*. Repeatable."
    ),
]
Ref = Annotated[str, typer.Argument(help="The name or id.")]
NewName = Annotated[str | None, typer.Argument(help="A name to use instead of the id.")]
Description = Annotated[str | None, typer.Option(help="A free-text description.")]
Detach = Annotated[bool, typer.Option("--detach", "-d", help="Start in the background, and do not wait.")]
Credentials = Annotated[
    list[str] | None,
    typer.Option("--credential", metavar="NAME", help="Provide this stored credential. Repeatable."),
]
Main = Annotated[
    str | None,
    typer.Option(
        metavar="'PROGRAM...'",
        help="The main command, run without a shell at each start. The sandbox stops when it exits.",
    ),
]
Cpu = Annotated[float | None, cpus("The CPU limit in cores, such as 2, 0.5 or 500m.", "--cpu", "--cpus")]
Memory = Annotated[
    int | None, mebibytes("The memory limit, such as 512MiB or 2GiB. A bare number is MiB.", "--memory", "-m")
]
Shm = Annotated[int | None, mebibytes("The size of /dev/shm.", "--shm-size", "--shm")]
Disk = Annotated[float | None, gibibytes("The disk size, such as 10GiB. A bare number is GiB.")]
MaxProcesses = Annotated[
    int | None, typer.Option("--max-processes", "--pids-limit", help="The limit on processes and threads.")
]
Idle = Annotated[float | None, duration("Stop the sandbox after this long idle. 0 means never.")]
Ttl = Annotated[float | None, duration("Pause the sandbox after this long. 0 means never.")]
HardTtl = Annotated[float | None, duration("Delete the sandbox after this long. 0 means never.")]
AutoResume = Annotated[
    bool | None,
    typer.Option(help="Resume or start the sandbox when a command, file or preview is requested."),
]


def parse_pairs(given: Iterable[str] | None, option: str = "--label") -> dict[str, str]:
    found = {}
    for pair in given or ():
        name, equals, found[name] = pair.partition("=")
        if not name or not equals:
            raise typer.BadParameter("write it as NAME=VALUE", param_hint=option)
    return found


def text_or_file(given: str) -> str:
    """Return the text, or the file's content for `@FILE`."""
    return read_text(Path(os.path.expanduser(given[1:]))) if given.startswith("@") else given


def split_command(line: str | None, option: str) -> list[str] | None:
    try:
        return None if line is None else shlex.split(line)
    except ValueError as error:
        raise typer.BadParameter(str(error).lower(), param_hint=option) from None


def dependent_options(option: str, **fields: object) -> Any:
    """Return a dict of the given fields, or None. The other fields require the first, which `option` sets."""
    given = {name: value for name, value in fields.items() if value is not None}
    if given and next(iter(fields)) not in given:
        raise typer.BadParameter(
            f"it is missing, and its {' and '.join(given)} cannot be used without it", param_hint=option
        )
    return given or None


def add_group(parent: typer.Typer, name: str, help: str) -> typer.Typer:
    child = typer.Typer(name=name, help=help, no_args_is_help=True)
    parent.add_typer(child)
    return child
