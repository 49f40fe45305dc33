"""What a sandbox runs at each start: its template's start command, and its main command."""

import asyncio
import secrets
from collections.abc import Awaitable, Callable
from contextlib import closing, suppress
from dataclasses import replace

from sandlot.backends.guest import Guest, Output
from sandlot.core.background_tasks import retry_on_outage
from sandlot.core.context import Context
from sandlot.core.exec.environments import CommandEnvironments
from sandlot.model import validation
from sandlot.model.errors import Invalid, NotFound, NotRunning, SandboxFault, StepFailed
from sandlot.model.guest import CommandRequest, CommandStatus, Phase
from sandlot.model.sandbox import Sandbox
from sandlot.model.templates import MainOptions, Program, Startup

START_COMMAND_ID, MAIN_COMMAND_ID = "start", "main"  # their ids among the sandbox's commands

_MAX_READY_TIMEOUT = 3600
_TAIL_BYTES = 2000  # bytes of output in a diagnostic
_TAIL_TIMEOUT = 10
_TERMINAL_SIZE = 80, 24  # until a client attaches


def check_startup(startup: Startup) -> None:
    for field, program in ("main", startup.main), ("start", startup.start), ("ready", startup.ready):
        if program:
            check_program(field, program)
    validation.check_range("ready_port", startup.ready_port, 0, 65535)
    validation.check_range("ready_timeout_seconds", startup.ready_timeout, 0.1, _MAX_READY_TIMEOUT)


def check_program(field: str, program: Program) -> None:
    validation.check_arguments(field, [program] if isinstance(program, str) else program)


def request_for(program: Program) -> CommandRequest:
    return CommandRequest(command=program) if isinstance(program, str) else CommandRequest(list(program))


def _main_request(startup: Startup) -> CommandRequest:
    options = startup.main_options or MainOptions()
    terminal = _TERMINAL_SIZE if options.terminal else None
    return replace(request_for(startup.main), stdin=options.open_stdin, terminal=terminal)


class StartupCommands:
    # Called with the sandbox and its main command's exit status. It takes the sandbox's lock.
    on_completed: Callable[[Sandbox, CommandStatus], Awaitable[None]]

    def __init__(self, context: Context, environments: CommandEnvironments) -> None:
        self._context = context
        self._apply_defaults = environments.apply_defaults
        self._watched: set[Guest] = set()

    async def launch(self, sandbox: Sandbox, *, memory_restored: bool = False) -> None:
        """Run the startup commands and wait until the sandbox is ready. Raises StepFailed.

        It may be cancelled. With `memory_restored`, commands that had already started are not run again.
        """
        startup, guest = sandbox.spec.startup, self._context.backend.guest(sandbox.machine)
        if not (memory_restored and await _command_exists(guest, START_COMMAND_ID)):
            await start_and_wait_ready(guest, startup, lambda program: self._request(sandbox, program))
        if startup.main and not (memory_restored and await _command_exists(guest, MAIN_COMMAND_ID)):
            await _start(guest, MAIN_COMMAND_ID, await self._apply_defaults(sandbox, _main_request(startup)))
        self.watch_main_command(sandbox)

    def watch_main_command(self, sandbox: Sandbox) -> None:
        """Call `on_completed` when the main command of a running or paused sandbox exits."""

        async def wait(guest: Guest) -> None:
            with suppress(NotRunning, NotFound):
                with guest.output(MAIN_COMMAND_ID, 0, follow=True) as output:
                    await _read_tail(output)
                if output.status.phase in (Phase.EXITED, Phase.KILLED) and guest.alive:
                    await self.on_completed(sandbox, output.status)

        async def watch(guest: Guest) -> None:
            try:
                await retry_on_outage(lambda: wait(guest))
            finally:
                self._watched.discard(guest)

        if sandbox.spec.startup.main:
            guest = self._context.backend.guest(sandbox.machine)
            if guest not in self._watched:
                self._watched.add(guest)
                self._context.tasks.spawn(watch(guest), cancel_on_shutdown=True)

    async def _request(self, sandbox: Sandbox, program: Program) -> CommandRequest:
        startup = sandbox.spec.startup
        return await self._apply_defaults(
            sandbox, replace(request_for(program), user=startup.user, cwd=startup.workdir)
        )


async def start_and_wait_ready(
    guest: Guest, startup: Startup, request: Callable[[Program], Awaitable[CommandRequest]]
) -> None:
    """Run the start command and wait for the readiness check. Raises StepFailed."""
    if startup.start:
        await _start(guest, START_COMMAND_ID, await request(startup.start))
    if startup.ready or startup.ready_port:
        await _await_ready(guest, startup, await request(startup.ready))


async def _await_ready(guest: Guest, startup: Startup, check: CommandRequest) -> None:
    delay, output_text = 0.005, "the check did not end"
    try:
        async with asyncio.timeout(startup.ready_timeout):
            while output_text := await _probe_readiness(guest, startup.ready_port, check):
                # Exit code 0 is not a failure: the command may have started a daemon.
                if startup.start and (code := (await guest.status(START_COMMAND_ID)).exit_code):
                    message = (
                        f"The start command ended with exit code {code}.{await _start_output_tail(guest)}"
                    )
                    raise StepFailed("start_command_failed", message, "Fix the template's start command.")
                await asyncio.sleep(delay := min(delay * 1.3, 0.5))
    except TimeoutError:
        start_output = await _start_output_tail(guest) if startup.start else ""
        raise StepFailed(
            "not_ready",
            f"The sandbox was not ready after {startup.ready_timeout:g} s: {output_text}.{start_output}",
            "Fix the template's start command or its ready check, or raise ready_timeout_seconds.",
        ) from None


async def _command_exists(guest: Guest, id: str) -> bool:
    try:
        await guest.status(id)
    except NotFound:
        return False
    return True


async def _start(guest: Guest, id: str, request: CommandRequest) -> None:
    try:
        await guest.start(id, request)
    except Invalid as error:
        raise StepFailed(
            f"{id}_command_failed", f"The {id} command cannot run: {error}", "Fix the command."
        ) from None


async def _probe_readiness(guest: Guest, port: int, check: CommandRequest) -> str:
    """Return why the sandbox is not ready, or an empty string if it is."""
    if port:
        try:
            with closing(guest.dial(port, lambda: None)) as connection:
                await connection.wait_connected()
        except SandboxFault:
            return f"nothing listens on port {port}"
    if check.command:
        with guest.run(f"ready-{secrets.token_hex(4)}", check) as output:
            output_text = await _read_tail(output)
        if output.status.exit_code != 0:
            return f"the check ended with exit code {output.status.exit_code}" + (
                output_text and f" ({output_text})"
            )
    return ""


async def _start_output_tail(guest: Guest) -> str:
    with suppress(TimeoutError):
        async with asyncio.timeout(_TAIL_TIMEOUT):
            offset = max(0, (await guest.status(START_COMMAND_ID)).output_bytes - _TAIL_BYTES)
            with guest.output(START_COMMAND_ID, offset, follow=False) as output:
                return (output_text := await _read_tail(output)) and f" Its last output:\n{output_text}"
    return ""


async def _read_tail(output: Output) -> str:
    await output.wait_started()
    tail = b""
    async for chunk in output:
        tail = (tail + chunk.data[-_TAIL_BYTES:])[-_TAIL_BYTES:]
    return tail.decode(errors="replace").strip()
