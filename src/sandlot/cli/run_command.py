"""The `run` command, which runs a program in a new sandbox."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import typer

from sandlot.cli import main_command, printing, publishing, relay, run_target, session, terminal
from sandlot.cli.commands import AFTER_SEPARATOR, NO_PROGRAM, PassthroughCommand, ShellLine, Timeout
from sandlot.cli.create_options import with_create_options
from sandlot.cli.creation import create_sandbox
from sandlot.cli.errors import CliError, ProgramStartError
from sandlot.cli.shared_options import with_options
from sandlot.cli.streams import StreamFlags, stream_options
from sandlot.sdk.errors import CreateFailed

if TYPE_CHECKING:
    from sandlot import Client, CreateOptions

app = typer.Typer()


@app.command(cls=PassthroughCommand)
@with_options(stream_options)
@with_create_options
def run(
    create_options: "CreateOptions",
    streams: StreamFlags,
    context: typer.Context,
    argv: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[IMAGE] PROGRAM",
            help="An optional image, then the program and its arguments: `python:3.12 python -V`, or `-- ls "
            "-l`.",
        ),
    ] = None,
    line: ShellLine = None,
    entrypoint: Annotated[
        str | None,
        typer.Option(metavar="PROGRAM", help="Override the image's ENTRYPOINT. An empty value removes it."),
    ] = None,
    timeout: Timeout = None,
    publish: publishing.Publish = None,
    detach: Annotated[
        bool,
        typer.Option(
            "--detach",
            "-d",
            help="Run the program as the sandbox's main command, and print the sandbox's id. There is no "
            "idle timeout or TTL unless you set one.",
        ),
    ] = False,
    remove: Annotated[
        bool,
        typer.Option(
            "--rm",
            help="Delete the sandbox afterwards. This is the default without -d. With -d, it is deleted "
            "whenever it stops.",
        ),
    ] = False,
    keep: Annotated[bool, typer.Option("--keep", help="Do not delete the sandbox afterwards.")] = False,
    init: Annotated[bool, typer.Option("--init", hidden=True)] = False,  # the agent always reaps orphans
) -> None:
    """Run a command in a new sandbox, which is deleted afterwards.

    The first word is an image if it has a tag or a registry, is a well-known image such as ubuntu, or names
    one of your templates or images. If in doubt, add :latest. Without an image, the base template is used.

    Streams, signals and exit codes work as in `sandlot exec`.
    """
    argv, separated = argv or [], context.meta[AFTER_SEPARATOR]
    is_image = run_target.is_image_name(argv, create_options, after_separator=separated)
    # A bare name may also be one of the caller's own templates or images, which only the server knows.
    may_be_own = bool(argv) and not (separated or run_target.has_source(create_options))
    is_image = is_image or (may_be_own and (entrypoint is not None or line is not None) and len(argv) == 1)
    if remove and keep:
        context.fail("--rm and --keep contradict each other")
    if detach and timeout is not None:
        context.fail("--timeout is for a command that is waited for. With -d, use --hard-ttl")
    if line is not None and (argv[is_image:] or entrypoint):
        context.fail(NO_PROGRAM)
    has_program = argv or line is not None or entrypoint or run_target.has_source(create_options)
    if not (has_program or detach or streams.tty or terminal.is_interactive()):
        context.fail(NO_PROGRAM)
    ports = publishing.parse(publish)

    with session.client() as client:
        runner = _Runner(client, streams, line, entrypoint, timeout, ports, detach, remove, keep)
        docker_style = detach or remove or ports or streams.interactive or streams.tty or entrypoint
        stored_source = (
            run_target.find_source(client, argv[0]) if is_image or (may_be_own and docker_style) else None
        )
        if stored_source or is_image:
            raise typer.Exit(
                runner.in_image({**create_options, **(stored_source or {"image": argv[0]})}, argv[1:])
            )
        try:
            raise typer.Exit(runner.start(create_options, runner.program(create_options, argv)))
        except ProgramStartError as error:
            if not may_be_own or error.exit_code != relay.NOT_FOUND_EXIT or " " in argv[0]:
                raise
            if keep or not (stored_source := run_target.find_source(client, argv[0])):
                error.message += f" If it is an image, write {argv[0]}:latest." * ("/" not in argv[0])
                raise
        raise typer.Exit(runner.in_image({**create_options, **stored_source}, argv[1:]))


@dataclass(frozen=True, slots=True)
class _Runner:
    client: "Client"
    streams: StreamFlags
    line: str | None
    entrypoint: str | None
    timeout: float | None
    ports: list[publishing.PortMapping]
    detach: bool
    remove: bool
    keep: bool

    def in_image(self, create_options: "CreateOptions", arguments: list[str]) -> int:
        """Run as Docker does, passing the arguments to the image's ENTRYPOINT."""
        arguments = arguments[1:] if arguments[:1] == ["--"] else arguments
        if self.line is None and self.entrypoint is None:
            return self.start(
                create_options, run_target.program_in_image(self.client, create_options, arguments)
            )
        return self.start(create_options, self.program(create_options, arguments))

    def program(self, create_options: "CreateOptions", argv: list[str]) -> str | list[str]:
        if self.line is not None:
            return self.line
        if self.entrypoint is not None or argv:
            return [self.entrypoint, *argv] if self.entrypoint else argv
        return (
            [] if create_options.get("main") else run_target.program_in_image(self.client, create_options, [])
        )

    def start(self, create_options: "CreateOptions", program: str | list[str]) -> int:
        """Run the program and return the exit code. An empty list means the sandbox's command, or a shell."""
        return (
            self._detached(create_options, program)
            if self.detach
            else self._attached(create_options, program)
        )

    def _attached(self, create_options: "CreateOptions", program: str | list[str]) -> int:
        options = self.streams.start_options(program)
        with create_sandbox(self.client, create_options, keep=self.keep) as box:
            if self.keep:
                printing.notice(f"the sandbox is {box.name}")
            publishing.publish(box, self.ports, attached=True)
            if program != []:
                return relay.run(box, program, {**options, "timeout": self.timeout})
            if command := main_command.find(box):
                if self.timeout is not None:
                    raise CliError(
                        "--timeout needs a program: the template's own command has started already."
                    )
                return relay.attach(command)
            if not options["terminal"]:
                raise CliError(f"it has no command of its own: {NO_PROGRAM}.")
            return relay.run(box, None, {**options, "timeout": self.timeout})

    def _detached(self, create_options: "CreateOptions", program: str | list[str]) -> int:
        """Start in the background. Like a container, it has no idle timeout or TTL unless given one."""
        if program and create_options.get("main"):
            raise CliError("with -d the program is the main command. Leave --main out.")
        if isinstance(program, str):
            program = ["sh" if create_options.get("image") else "bash", "-c", program]
        create_options = {
            **create_options,
            "main": program or create_options.get("main"),
            "main_options": {
                "open_stdin": self.streams.interactive,
                "terminal": self.streams.tty,
                "auto_remove": self.remove,
            },
            "auto_stop_minutes": create_options.get("auto_stop_minutes") or 0,
            "hard_ttl_seconds": create_options.get("hard_ttl_seconds") or 0,
        }
        try:
            with create_sandbox(self.client, create_options, keep=True, ports=self.ports) as box:
                printing.line(box.id)
        except CreateFailed as error:
            if error.code != "main_command_failed":
                raise
            raise ProgramStartError(error.message, relay.NOT_FOUND_EXIT) from None
        return 0
