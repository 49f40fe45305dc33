"""What a sandbox runs at each start: its template's start command, and its main command."""

import asyncio
import secrets
from collections.abc import Awaitable, Callable
from contextlib import closing, suppress
from dataclasses import replace

from sandlot.backends.guest import Guest, Output
from sandlot.core import rules
from sandlot.core.context import Context
from sandlot.core.inside.environments import Environments
from sandlot.core.tasks import persist
from sandlot.model.errors import Invalid, NotFound, NotRunning, SandboxFault, StepFailed
from sandlot.model.guest import CommandRequest, CommandStatus, Phase
from sandlot.model.sandbox import Sandbox
from sandlot.model.templates import MainOptions, Program, Startup

START, MAIN = "start", "main"  # their ids among the sandbox's commands

_MAX_READY_TIMEOUT = 3600
_TAIL = 2000  # bytes of output in a diagnostic
_TAIL_PATIENCE = 10
_TERMINAL_SIZE = 80, 24  # until a client attaches


def check_startup(startup: Startup) -> None:
    for field, program in ("main", startup.main), ("start", startup.start), ("ready", startup.ready):
        if program:
            check_program(field, program)
    rules.between("ready_port", startup.ready_port, 0, 65535)
    rules.between("ready_timeout_seconds", startup.ready_timeout, 0.1, _MAX_READY_TIMEOUT)


def check_program(field: str, program: Program) -> None:
    rules.arguments(field, [program] if isinstance(program, str) else program)


def request_for(program: Program) -> CommandRequest:
    return CommandRequest(command=program) if isinstance(program, str) else CommandRequest(list(program))


def _main_request(startup: Startup) -> CommandRequest:
    options = startup.main_options or MainOptions()
    terminal = _TERMINAL_SIZE if options.terminal else None
    return replace(request_for(startup.main), stdin=options.open_stdin, terminal=terminal)


class Startups:
    # Told the sandbox, and how its main command ended. It takes the sandbox's lock.
    on_completed: Callable[[Sandbox, CommandStatus], Awaitable[None]]

    def __init__(self, context: Context, environments: Environments) -> None:
        self._context = context
        self._fill = environments.fill
        self._watched: set[Guest] = set()

    async def launch(self, sandbox: Sandbox, *, revived: bool = False) -> None:
        """Returns when it is ready, or raises StepFailed. It may be cancelled.

        What a `revived` sandbox had already started is not started again.
        """
        startup, guest = sandbox.spec.startup, self._context.backend.guest(sandbox.machine)
        if not (revived and await _knows(guest, START)):
            await bring_up(guest, startup, lambda program: self._request(sandbox, program))
        if startup.main and not (revived and await _knows(guest, MAIN)):
            await _start(guest, MAIN, await self._fill(sandbox, _main_request(startup)))
        self.watch(sandbox)

    def watch(self, sandbox: Sandbox) -> None:
        """For the end of the main command, of a sandbox that is running or paused."""

        async def wait(guest: Guest) -> None:
            with suppress(NotRunning, NotFound):
                with guest.output(MAIN, 0, follow=True) as output:
                    await _tail(output)
                if output.status.phase in (Phase.EXITED, Phase.KILLED) and guest.alive:
                    await self.on_completed(sandbox, output.status)

        async def watch(guest: Guest) -> None:
            try:
                await persist(lambda: wait(guest))
            finally:
                self._watched.discard(guest)

        if sandbox.spec.startup.main:
            guest = self._context.backend.guest(sandbox.machine)
            if guest not in self._watched:
                self._watched.add(guest)
                self._context.tasks.spawn(watch(guest), expendable=True)

    async def _request(self, sandbox: Sandbox, program: Program) -> CommandRequest:
        startup = sandbox.spec.startup
        return await self._fill(
            sandbox, replace(request_for(program), user=startup.user, cwd=startup.workdir)
        )


async def bring_up(
    guest: Guest, startup: Startup, request: Callable[[Program], Awaitable[CommandRequest]]
) -> None:
    """Run the start command and wait for the readiness check. Raises StepFailed."""
    if startup.start:
        await _start(guest, START, await request(startup.start))
    if startup.ready or startup.ready_port:
        await _await_ready(guest, startup, await request(startup.ready))


async def _await_ready(guest: Guest, startup: Startup, check: CommandRequest) -> None:
    pause, said = 0.005, "the check did not end"
    try:
        async with asyncio.timeout(startup.ready_timeout):
            while said := await _unready(guest, startup.ready_port, check):
                # One that ends well may have left a daemon.
                if startup.start and (code := (await guest.status(START)).exit_code):
                    message = f"The start command ended with exit code {code}.{await _last_words(guest)}"
                    raise StepFailed("start_command_failed", message, "Mend the template's start command.")
                await asyncio.sleep(pause := min(pause * 1.3, 0.5))
    except TimeoutError:
        words = await _last_words(guest) if startup.start else ""
        raise StepFailed(
            "not_ready",
            f"The sandbox was not ready after {startup.ready_timeout:g} s: {said}.{words}",
            "Mend the template's start command or its ready check, or raise ready_timeout_seconds.",
        ) from None


async def _knows(guest: Guest, id: str) -> bool:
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
            f"{id}_command_failed", f"The {id} command cannot run: {error}", "Mend it."
        ) from None


async def _unready(guest: Guest, port: int, check: CommandRequest) -> str:
    """Why not, or nothing."""
    if port:
        try:
            with closing(guest.dial(port, lambda: None)) as connection:
                await connection.opened()
        except SandboxFault:
            return f"nothing listens on port {port}"
    if check.command:
        with guest.run(f"ready-{secrets.token_hex(4)}", check) as output:
            said = await _tail(output)
        if output.status.exit_code != 0:
            return f"the check ended with exit code {output.status.exit_code}" + (said and f" ({said})")
    return ""


async def _last_words(guest: Guest) -> str:
    with suppress(TimeoutError):
        async with asyncio.timeout(_TAIL_PATIENCE):
            offset = max(0, (await guest.status(START)).output_bytes - _TAIL)
            with guest.output(START, offset, follow=False) as output:
                return (said := await _tail(output)) and f" Its last output:\n{said}"
    return ""


async def _tail(output: Output) -> str:
    await output.started()
    tail = b""
    async for chunk in output:
        tail = (tail + chunk.data[-_TAIL:])[-_TAIL:]
    return tail.decode(errors="replace").strip()
