"""A task's commands in its sandbox. Each has a fixed id, so a restarted server can find it again."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, replace

from sandlot.backends.guest import Guest, Output
from sandlot.core.coding_agents.task_store import TaskJournal
from sandlot.core.context import Context
from sandlot.core.exec.environments import CommandEnvironments
from sandlot.core.sandboxes.timeouts import pause_aware_timeout
from sandlot.model.errors import Conflict, NotFound, NotRunning, SandboxFault, SandlotError
from sandlot.model.guest import CommandRequest, CommandStatus, GuestPath, OutputStream, Phase
from sandlot.model.sandbox import Sandbox

_SIGTERM = 15
_TIMEOUT = 15  # seconds for a sandbox to report a kill
_MAX_STDOUT = 256 << 10
_MAX_TAIL = 4000


@dataclass(frozen=True, slots=True)
class CommandResult:
    status: CommandStatus
    stdout: bytes  # the beginning only
    tail: str  # the end of stdout and stderr together

    @property
    def ok(self) -> bool:
        return self.status.exit_code == 0 and not self.status.timed_out


class TaskCommands:
    def __init__(
        self,
        context: Context,
        journal: TaskJournal,
        sandbox: Sandbox,
        guest: Guest,
        environments: CommandEnvironments,
    ) -> None:
        self._context = context
        self._journal = journal
        self._environments = environments
        self._grace = context.settings.task_cancel_grace
        task = journal.task
        self.sandbox = replace(sandbox, spec=replace(sandbox.spec, user=task.user, workdir=task.cwd))
        self.guest = guest
        self.directory = f"/tmp/.sandlot-{task.id}"
        self.timed_out = False  # the latest command was ended at its time limit

    def command_id(self, step: str) -> str:
        return f"{self._journal.task.id}-{step}"

    async def write(self, name: str, text: str) -> None:
        await self.guest.write(self._guest_path(name), _once(text.encode()), 0o600)

    async def remove_directory(self) -> None:
        with suppress(SandlotError, TimeoutError):
            async with asyncio.timeout(_TIMEOUT):
                await self.guest.remove(self._guest_path(""), recursive=True)

    async def kill_and_clean_up(self) -> None:
        """Kill a failed task's agent and remove its files. In a paused sandbox, this waits for the resume."""
        with suppress(SandlotError):
            await self.guest.kill(self.command_id("agent"))
        await self.remove_directory()

    async def send(self, step: str, data: bytes, close: bool = False) -> None:
        try:
            async with asyncio.timeout(_TIMEOUT):
                await self.guest.send_input(self.command_id(step), _once(data), close)
        except TimeoutError:
            raise SandboxFault("the agent does not read its input. Is the sandbox paused?") from None

    async def has_started(self, step: str) -> bool:
        with suppress(NotFound):
            return bool(await self.guest.status(self.command_id(step)))
        return False

    async def run_script(
        self, step: str, script: str, *arguments: str, timeout: float = 300
    ) -> CommandResult:
        argv = ["sh", "-c", script, "sh", self.directory, *arguments]
        return await self.run(step, CommandRequest(argv, timeout=timeout))

    async def run(self, step: str, request: CommandRequest) -> CommandResult:
        assert request.timeout
        if not await self.has_started(step):
            await self.guest.start(
                self.command_id(step), await self._environments.apply_defaults(self.sandbox, request)
            )
        stdout = tail = b""
        # After a cancel, the only step that still runs is the one that lists changed files.
        async with self.follow(step, 0, request.timeout, cancellable=step != "changes") as output:
            async for chunk in output:
                tail = (tail + chunk.data)[-_MAX_TAIL:]
                if chunk.source is OutputStream.STDOUT and len(stdout) < _MAX_STDOUT:
                    stdout += chunk.data
        status = replace(output.status, timed_out=self.timed_out)
        return CommandResult(status, stdout, tail.decode(errors="replace").strip())

    @asynccontextmanager
    async def follow(
        self, step: str, offset: int, seconds: float, cancellable: bool = True
    ) -> AsyncIterator[Output]:
        """Follow a command's output. It ends soon after `seconds` or a cancel, even if the sandbox hangs."""

        async def end() -> None:
            try:
                async with pause_aware_timeout(self._context, self.sandbox.id, seconds):
                    while not (cancellable and self._journal.task.cancelling):
                        await self._journal.changed.wait()
            except TimeoutError:
                self.timed_out = True
            limit.reschedule(asyncio.get_running_loop().time() + self._grace + _TIMEOUT)
            await asyncio.gather(self.guest.signal(id, _SIGTERM), kill(), return_exceptions=True)

        async def kill() -> None:
            await asyncio.sleep(self._grace)
            await self.guest.kill(id)

        id, self.timed_out = self.command_id(step), False
        try:
            with ExitStack() as stack:
                async with asyncio.timeout(None) as limit:
                    output = stack.enter_context(self.guest.output(id, offset, follow=True))
                    stack.callback((ending := asyncio.create_task(end())).cancel)
                    # It ended while the server was down.
                    if (await output.wait_started()).phase is not Phase.RUNNING:
                        ending.cancel()
                        self.timed_out = False
                    yield output
                    if output.status.phase is Phase.LOST:
                        raise NotRunning("the sandbox stopped.")
                    self.timed_out = self.timed_out or output.status.timed_out
                    if self.timed_out or self._journal.task.cancelling:
                        with suppress(Conflict, NotFound):
                            await self.guest.kill(id)  # kills its children that run in their own sessions
        except TimeoutError:
            raise SandboxFault("the sandbox did not answer. Is it paused?") from None

    def _guest_path(self, name: str) -> GuestPath:
        return GuestPath(f"{self.directory}/{name}".rstrip("/"), "/", self._journal.task.user)


async def _once(data: bytes) -> AsyncIterator[bytes]:
    yield data
