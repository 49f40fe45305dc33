"""The options `-i`, `-t` and `-n`, which say how a command's standard streams are connected."""

from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from sandlot.cli import stdio, terminal, values

if TYPE_CHECKING:
    from sandlot.sdk.commands import StartOptions

_SHELL_FLAGS = {"-i", "-l", "-il", "-li", "--login", "--norc", "--noprofile"}


class StreamFlags(NamedTuple):
    interactive: bool
    tty: bool
    no_stdin: bool

    def start_options(self, program: str | list[str] | None) -> "StartOptions":
        """At a terminal, a program without arguments gets one too, because a shell needs it to prompt."""
        bare = not isinstance(program, str) and set((program or [])[1:]) <= _SHELL_FLAGS
        implicit_tty = bare and not (self.interactive or self.no_stdin) and terminal.is_interactive()
        reads = self.interactive or not self.tty or terminal.is_interactive()
        return {
            "open_stdin": reads and not self.no_stdin and stdio.has_input(),
            "terminal": terminal.size() if self.tty or implicit_tty else None,
        }


def stream_options(
    interactive: Annotated[
        bool,
        typer.Option("--interactive", "-i", help="Forward stdin. This is the default without -t and -d."),
    ] = False,
    tty: Annotated[
        bool,
        typer.Option(
            "--tty",
            "-t",
            help="Allocate a terminal. At a terminal, this is automatic for a program without arguments.",
        ),
    ] = False,
    no_stdin: values.NoStdin = False,
) -> StreamFlags:
    if interactive and no_stdin:
        raise typer.BadParameter("it contradicts --no-stdin", param_hint="-i")
    return StreamFlags(interactive, tty, no_stdin)
