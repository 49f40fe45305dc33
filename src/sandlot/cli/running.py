"""The command `run`: a program in a new sandbox."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import typer

from sandlot.cli import main_command, publishing, relay, run_target, session, show, terminal
from sandlot.cli.commands import AFTER_SEPARATOR, NO_PROGRAM, Line, Timeout, Wrapper
from sandlot.cli.creation import created
from sandlot.cli.failures import CannotStart, Failure
from sandlot.cli.orders import ordering
from sandlot.cli.splicing import options_of
from sandlot.cli.streams import Streams, stream_options
from sandlot.sdk.errors import CreateFailed

if TYPE_CHECKING:
    from sandlot import Client, CreateOptions

app = typer.Typer()


@app.command(cls=Wrapper)
@options_of(stream_options)
@ordering
def run(
    order: "CreateOptions",
    streams: Streams,
    context: typer.Context,
    argv: Annotated[
        list[str] | None,
        typer.Argument(metavar="[IMAGE] PROGRAM", help="Such as python:3.12 python -V, or -- ls -l."),
    ] = None,
    line: Line = None,
    entrypoint: Annotated[
        str | None, typer.Option(metavar="PROGRAM", help="In place of the image's own; empty for none.")
    ] = None,
    timeout: Timeout = None,
    publish: publishing.Publish = None,
    detach: Annotated[
        bool, typer.Option("--detach", "-d", help="Leave it running, and print the sandbox's id.")
    ] = False,
    remove: Annotated[
        bool, typer.Option("--rm", help="Delete the sandbox afterwards, as is the default without -d.")
    ] = False,
    keep: Annotated[bool, typer.Option("--keep", help="Do not delete the sandbox afterwards.")] = False,
    init: Annotated[bool, typer.Option("--init", hidden=True)] = False,  # the agent always reaps orphans
) -> None:
    """Run a command in a new sandbox, which is deleted afterwards."""
    argv, separated = argv or [], context.meta[AFTER_SEPARATOR]
    is_image = run_target.names_image(argv, order, after_separator=separated)
    # A bare name may also be one of the caller's own templates or images, which only the server knows.
    may_be_own = bool(argv) and not (separated or run_target.has_source(order))
    is_image = is_image or (may_be_own and (entrypoint is not None or line is not None) and len(argv) == 1)
    if remove and keep:
        context.fail("--rm and --keep contradict each other")
    if detach and timeout is not None:
        context.fail("--timeout is for a command that is waited for. With -d, use --hard-ttl")
    if line is not None and (argv[is_image:] or entrypoint):
        context.fail(NO_PROGRAM)
    given = argv or line is not None or entrypoint or run_target.has_source(order)
    if not (given or detach or streams.tty or terminal.is_interactive()):
        context.fail(NO_PROGRAM)
    ports = publishing.parse(publish)

    with session.client() as client:
        job = _Run(client, streams, line, entrypoint, timeout, ports, detach, remove, keep)
        docker_style = detach or remove or ports or streams.interactive or streams.tty or entrypoint
        own = run_target.own_source(client, argv[0]) if is_image or (may_be_own and docker_style) else None
        if own or is_image:
            raise typer.Exit(job.in_image({**order, **(own or {"image": argv[0]})}, argv[1:]))
        try:
            raise typer.Exit(job.start(order, job.program(order, argv)))
        except CannotStart as error:
            if not may_be_own or error.exit_code != relay.NOT_FOUND or " " in argv[0]:
                raise
            if keep or not (own := run_target.own_source(client, argv[0])):
                error.message += f" If it is an image, write {argv[0]}:latest." * ("/" not in argv[0])
                raise
        raise typer.Exit(job.in_image({**order, **own}, argv[1:]))


@dataclass(frozen=True, slots=True)
class _Run:
    client: "Client"
    streams: Streams
    line: str | None
    entrypoint: str | None
    timeout: float | None
    ports: list[publishing.PortMapping]
    detach: bool
    remove: bool
    keep: bool

    def in_image(self, order: "CreateOptions", arguments: list[str]) -> int:
        """In Docker's form, where the arguments go to the image's ENTRYPOINT."""
        arguments = arguments[1:] if arguments[:1] == ["--"] else arguments
        if self.line is None and self.entrypoint is None:
            return self.start(order, run_target.program_in_image(self.client, order, arguments))
        return self.start(order, self.program(order, arguments))

    def program(self, order: "CreateOptions", argv: list[str]) -> str | list[str]:
        if self.line is not None:
            return self.line
        if self.entrypoint is not None or argv:
            return [self.entrypoint, *argv] if self.entrypoint else argv
        return [] if order.get("main") else run_target.program_in_image(self.client, order, [])

    def start(self, order: "CreateOptions", program: str | list[str]) -> int:
        """Returns the exit code. An empty list stands for the sandbox's own command, or else a shell."""
        return self._detached(order, program) if self.detach else self._attached(order, program)

    def _attached(self, order: "CreateOptions", program: str | list[str]) -> int:
        options = self.streams.attached(program)
        with created(self.client, order, keep=self.keep) as box:
            if self.keep:
                show.say(f"the sandbox is {box.name}")
            publishing.publish(box, self.ports, attached=True)
            if program != []:
                return relay.run(box, program, {**options, "timeout": self.timeout})
            if command := main_command.find(box):
                if self.timeout is not None:
                    raise Failure(
                        "--timeout needs a program: the template's own command has started already."
                    )
                return relay.attach(command)
            if not options["terminal"]:
                raise Failure(f"it has no command of its own: {NO_PROGRAM}.")
            return relay.run(box, None, {**options, "timeout": self.timeout})

    def _detached(self, order: "CreateOptions", program: str | list[str]) -> int:
        """Like a container, it has no idle limit and no deadline unless it is given them."""
        if program and order.get("main"):
            raise Failure("with -d the program is the main command. Leave --main out.")
        if isinstance(program, str):
            program = ["sh" if order.get("image") else "bash", "-c", program]
        order = {
            **order,
            "main": program or order.get("main"),
            "main_options": {
                "open_stdin": self.streams.interactive,
                "terminal": self.streams.tty,
                "auto_remove": self.remove,
            },
            "auto_stop_minutes": order.get("auto_stop_minutes") or 0,
            "hard_ttl_seconds": order.get("hard_ttl_seconds") or 0,
        }
        try:
            with created(self.client, order, keep=True, ports=self.ports) as box:
                show.line(box.id)
        except CreateFailed as error:
            if error.code != "main_command_failed":
                raise
            raise CannotStart(error.message, relay.NOT_FOUND) from None
        return 0
