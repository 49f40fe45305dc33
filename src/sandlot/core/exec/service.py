"""Running commands and terminals in a sandbox."""

import asyncio
import secrets
import time
from collections.abc import AsyncIterable, AsyncIterator, Sequence
from contextlib import (
    AbstractAsyncContextManager,
    ExitStack,
    aclosing,
    asynccontextmanager,
    nullcontext,
    suppress,
)
from dataclasses import dataclass, replace

from sandlot.backends.guest import Guest, Output
from sandlot.core.context import Context
from sandlot.core.exec.environments import CommandEnvironments
from sandlot.core.records import SandboxRecords
from sandlot.core.sandboxes.access import SandboxAccess
from sandlot.core.sandboxes.timeouts import pause_aware_timeout
from sandlot.model import validation
from sandlot.model.credentials import require_scopes
from sandlot.model.errors import Conflict, Invalid, NotFound, NotRunning, SandboxFault, SandlotError
from sandlot.model.guest import Chunk, CommandRequest, CommandStatus, GuestPath, OutputStream, Phase
from sandlot.model.identity import Caller, Scope
from sandlot.model.sandbox import Sandbox, SandboxRef, State

MAX_COLLECTED = 16 << 20  # bytes each of stdout and stderr
TERMINAL_LINGER = 300  # seconds that a terminal waits for its client to come back

_MAX_READ = 48 << 20  # more than an uncompromised agent keeps of one command
_MAX_LISTED = 10_000
_TIMEOUT_GRACE = 30  # seconds to wait for the agent after a command's timeout

_MAX_FOUND = 4096


@dataclass(frozen=True, slots=True)
class Result:
    status: CommandStatus
    stdout: bytes
    stderr: bytes
    truncated: bool
    seconds: float


@dataclass(frozen=True, slots=True)
class ReplayedOutput:
    """Output that was already read, with the same interface as live output."""

    chunks: Sequence[Chunk]
    status: CommandStatus

    async def __aiter__(self) -> AsyncIterator[Chunk]:
        for chunk in self.chunks:
            yield chunk


FollowedOutput = Output | ReplayedOutput


@dataclass(frozen=True, slots=True)
class Terminal:
    id: str
    output: Output
    _guest: Guest

    async def send_input(self, keys: AsyncIterable[bytes]) -> None:
        await self._guest.send_input(self.id, keys, close=False)

    async def resize(self, size: tuple[int, int]) -> None:
        _check_size(size)
        await self._guest.resize(self.id, size)


class Commands:
    def __init__(
        self,
        context: Context,
        records: SandboxRecords,
        access: SandboxAccess,
        environments: CommandEnvironments,
    ) -> None:
        self._context = context
        self._records = records
        self._access = access
        self._apply_defaults = environments.apply_defaults

    async def run(
        self,
        caller: Caller,
        ref: SandboxRef,
        request: CommandRequest,
        stdin: bytes | None = None,
        credentials: Sequence[str] = (),
    ) -> Result:
        """Wait for a command, and collect its output. If the caller gives up, the command is killed."""
        began = time.monotonic()
        collected = {OutputStream.STDOUT: bytearray(), OutputStream.STDERR: bytearray()}
        truncated = False
        overdue: AbstractAsyncContextManager[None] = nullcontext()
        if request.timeout:
            ref = (await self._records.get_stored(caller, ref, Scope.EXEC)).id
            overdue = pause_aware_timeout(self._context, ref, max(request.timeout, 0) + _TIMEOUT_GRACE)
        try:
            async with (
                overdue,
                self.stream(caller, ref, request, stdin, credentials, collected=True) as output,
            ):
                async for chunk in output:
                    kept = collected[
                        OutputStream.STDERR if chunk.source is OutputStream.STDERR else OutputStream.STDOUT
                    ]
                    remaining = MAX_COLLECTED - len(kept)
                    kept += chunk.data[:remaining]
                    truncated = truncated or len(chunk.data) > remaining
                seconds = time.monotonic() - began
        except TimeoutError:
            message = "the command's timeout passed with no answer. Stop and start the sandbox."
            raise SandboxFault(message) from None
        stdout, stderr = map(bytes, collected.values())
        return Result(output.status, stdout, stderr, truncated, seconds)

    @asynccontextmanager
    async def stream(
        self,
        caller: Caller,
        ref: SandboxRef,
        request: CommandRequest,
        stdin: bytes | None = None,
        credentials: Sequence[str] = (),
        *,
        collected: bool = False,
    ) -> AsyncIterator[Output]:
        """Run a command that is killed when the block ends. A slow reader slows it, and loses no output."""
        check_command(request)
        async with self._access.enter(caller, ref, Scope.EXEC) as (sandbox, guest):
            id = _new_id()
            filled = await self._prepare(caller, sandbox, request, stdin, credentials)
            # The audit record is written while the command starts, and is durable before any answer.
            with guest.run(id, filled, collected=collected) as output, ExitStack() as stack:
                if stdin:
                    feeding = asyncio.create_task(_write_stdin(guest, id, stdin, close=not request.stdin))
                    stack.callback(feeding.cancel)
                await self._audit(caller, sandbox, id, request, credentials=credentials)
                await output.wait_started()
                yield output
                if output.status.phase is Phase.LOST:
                    raise NotRunning("the sandbox stopped while the command ran, so it has no exit code.")

    async def start(
        self,
        caller: Caller,
        ref: SandboxRef,
        request: CommandRequest,
        stdin: bytes | None = None,
        credentials: Sequence[str] = (),
    ) -> CommandStatus:
        """Start a background command. It has no default timeout, and does not prevent the idle stop."""
        check_command(request)
        async with self._access.enter(caller, ref, Scope.EXEC) as (sandbox, guest):
            id = _new_id()
            filled = await self._prepare(caller, sandbox, request, stdin, credentials)
            await self._audit(caller, sandbox, id, request, credentials=credentials)
            status = await guest.start(id, filled)
            if stdin:
                self._context.tasks.spawn(
                    _write_stdin(guest, id, stdin, close=not request.stdin), cancel_on_shutdown=True
                )
            return status

    async def list(self, caller: Caller, ref: SandboxRef) -> Sequence[CommandStatus]:
        async def read(guest: Guest) -> Sequence[CommandStatus]:
            found = []
            async with aclosing(guest.commands()) as statuses:
                async for status in statuses:
                    found.append(status)
                    if len(found) == _MAX_LISTED:
                        break
            return sorted(found, key=lambda status: status.started_at)

        return await self._access.inspect(caller, ref, Scope.EXEC, read)

    async def status(self, caller: Caller, ref: SandboxRef, id: str) -> CommandStatus:
        return await self._access.inspect(caller, ref, Scope.EXEC, lambda guest: guest.status(id))

    async def read(
        self, caller: Caller, ref: SandboxRef, id: str, offset: int
    ) -> tuple[Sequence[Chunk], CommandStatus]:
        """The output so far from `offset`. It is complete if the status says that the command has ended."""
        validation.check_range("cursor", offset, 0, 2**62)

        async def read(guest: Guest) -> tuple[Sequence[Chunk], CommandStatus]:
            chunks, size = [], 0
            with guest.output(id, offset, follow=False) as output:
                await output.wait_started()
                async for chunk in output:
                    chunks.append(chunk)
                    if (size := size + len(chunk.data) + 8) > _MAX_READ:
                        raise SandboxFault("the sandbox's agent sent more output than it can keep.")
            return chunks, output.status

        sandbox = await self._records.get(caller, ref, Scope.EXEC)
        chunks, status = await self._access.inspect(caller, sandbox.id, Scope.EXEC, read)
        if status.phase is Phase.RUNNING:  # polling for output is how some clients wait for a command
            self._records.activity.touch(sandbox.id)
        return chunks, status

    @asynccontextmanager
    async def follow(
        self, caller: Caller, ref: SandboxRef, id: str, offset: int
    ) -> AsyncIterator[FollowedOutput]:
        """The output from `offset`, until the command ends."""
        validation.check_range("cursor", offset, 0, 2**62)
        if (await self._records.get(caller, ref, Scope.EXEC)).state is State.STOPPED:
            yield ReplayedOutput(*await self.read(caller, ref, id, offset))
            return
        async with self._access.enter(caller, ref, Scope.EXEC) as (_, guest):
            with guest.output(id, offset, follow=True) as output:
                await output.wait_started()
                yield output

    async def send_input(
        self, caller: Caller, ref: SandboxRef, id: str, source: AsyncIterable[bytes], close: bool
    ) -> None:
        async with self._access.enter(caller, ref, Scope.EXEC) as (_, guest):
            await guest.send_input(id, source, close)

    async def resize(self, caller: Caller, ref: SandboxRef, id: str, size: tuple[int, int]) -> None:
        _check_size(size)
        async with self._access.enter(caller, ref, Scope.EXEC) as (_, guest):
            await guest.resize(id, size)

    async def signal(self, caller: Caller, ref: SandboxRef, id: str, number: int) -> None:
        validation.check_range("signal", number, 1, 64)
        async with self._access.enter(caller, ref, Scope.EXEC) as (_, guest):
            await guest.signal(id, number)

    async def kill(self, caller: Caller, ref: SandboxRef, id: str) -> CommandStatus:
        async with self._access.enter(caller, ref, Scope.EXEC) as (_, guest):
            return await guest.kill(id)

    @asynccontextmanager
    async def terminal(
        self, caller: Caller, ref: SandboxRef, session: str, request: CommandRequest
    ) -> AsyncIterator[Terminal]:
        """Attach to the terminal of this name, with its recent output, or else start one."""
        validation.check_text("the session id", session, 128)
        check_command(request)
        assert request.terminal
        id = f"terminal-{session}"
        async with self._access.enter(caller, ref, Scope.ATTACH) as (sandbox, guest):
            await self._audit(caller, sandbox, id, request, "sandbox.attach")
            with ExitStack() as stack:
                try:
                    output = stack.enter_context(guest.output(id, 0, follow=True))
                    await output.wait_started()
                    with suppress(Conflict, NotFound):  # it has just ended, which its output will report
                        await guest.resize(id, request.terminal)
                except NotFound:
                    output = stack.enter_context(
                        guest.run(id, await self._apply_defaults(sandbox, request), TERMINAL_LINGER)
                    )
                    await output.wait_started()
                yield Terminal(id, output, guest)

    async def find(self, caller: Caller, ref: SandboxRef, **match: object) -> Sequence[CommandStatus]:
        """The commands whose status has these values, oldest first."""
        found = []
        async with (
            self._access.enter(caller, ref, Scope.EXEC) as (_, guest),
            aclosing(guest.commands(**match)) as statuses,
        ):
            async for status in statuses:
                found.append(status)
                if len(found) == _MAX_FOUND:
                    break
        return sorted(found, key=lambda status: status.started_at)

    async def resolve_cwd(self, caller: Caller, ref: SandboxRef, path: str, user: str | None) -> str:
        """The absolute path of a command's directory, which may start with `~`."""
        validation.check_path("cwd", path)
        if user is not None:
            validation.check_user(user)
        async with self._access.enter(caller, ref, Scope.EXEC) as (sandbox, guest):
            try:
                return (
                    await guest.stat(GuestPath(path, sandbox.spec.workdir, user or sandbox.spec.user))
                ).path
            except NotFound as error:
                raise Invalid(f"cwd does not exist: {error.message}", code="bad_cwd", field="cwd") from None

    async def _prepare(
        self,
        caller: Caller,
        sandbox: Sandbox,
        request: CommandRequest,
        stdin: bytes | None,
        credentials: Sequence[str],
    ) -> CommandRequest:
        if credentials:
            require_scopes(caller)
        return await self._apply_defaults(
            sandbox, replace(request, stdin=True) if stdin else request, credentials
        )

    async def _audit(
        self,
        caller: Caller,
        sandbox: Sandbox,
        id: str,
        request: CommandRequest,
        type: str = "sandbox.exec",
        credentials: Sequence[str] = (),
    ) -> None:
        # Arguments may hold secrets. In a shell line even the first word may, as in `TOKEN=... make`.
        program = request.argv[0][:256] if request.argv else "sh"
        used = {"credentials": list(credentials)} if credentials else {}
        event = self._records.event(sandbox, type, caller.name, command_id=id, program=program, **used)
        await self._context.store.append([event])


def _new_id() -> str:
    return f"cmd-{secrets.token_hex(8)}"


def check_command(request: CommandRequest) -> None:
    given = (request.argv is not None) + (request.command is not None)
    if given == 2 or not (given or request.terminal):
        raise Invalid("give either argv, a list, or command, a shell line.", field="argv")
    if request.argv is not None:
        validation.check_arguments("argv", request.argv)
    if request.command is not None:
        validation.check_arguments("command", [request.command])
    validation.check_environment(request.env)
    if request.cwd is not None:
        validation.check_path("cwd", request.cwd)
    if request.user is not None:
        validation.check_user(request.user)
    if request.timeout is not None:
        validation.check_range("timeout_seconds", request.timeout, 0.001, validation.MAX_SECONDS)
    if request.terminal:
        _check_size(request.terminal)


def _check_size(size: tuple[int, int]) -> None:
    validation.check_range("columns", size[0], 1, 65535)
    validation.check_range("rows", size[1], 1, 65535)


async def _write_stdin(guest: Guest, id: str, data: bytes, close: bool) -> None:
    async def once() -> AsyncIterator[bytes]:
        yield data

    with suppress(SandlotError):  # a command need not read its input
        await guest.send_input(id, once(), close)
