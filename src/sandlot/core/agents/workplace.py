"""A task's commands in its sandbox. Each has a fixed id, by which a later server finds it again."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, replace

from sandlot.backends.guest import Guest, Output
from sandlot.core.agents.archive import Journal
from sandlot.core.context import Context
from sandlot.core.inside.environments import Environments
from sandlot.core.lifetimes.timeouts import running_timeout
from sandlot.model.errors import Conflict, NotFound, NotRunning, SandboxFault, SandlotError
from sandlot.model.guest import CommandRequest, CommandStatus, Phase, Place, Source
from sandlot.model.sandbox import Sandbox

_SIGTERM = 15
_PATIENCE = 15  # seconds for a sandbox to report a kill
_MAX_STDOUT = 256 << 10
_MAX_TAIL = 4000


@dataclass(frozen=True, slots=True)
class Ended:
    status: CommandStatus
    stdout: bytes  # the first of it
    tail: str  # the last of both streams

    @property
    def ok(self) -> bool:
        return self.status.exit_code == 0 and not self.status.timed_out


class Workplace:
    def __init__(
        self, context: Context, journal: Journal, sandbox: Sandbox, guest: Guest, environments: Environments
    ) -> None:
        self._context = context
        self._journal = journal
        self._environments = environments
        self._grace = context.settings.task_cancel_grace
        task = journal.task
        self.sandbox = replace(sandbox, spec=replace(sandbox.spec, user=task.user, workdir=task.cwd))
        self.guest = guest
        self.directory = f"/tmp/.sandlot-{task.id}"
        self.overdue = False  # the latest command was ended at its time limit

    def id(self, step: str) -> str:
        return f"{self._journal.task.id}-{step}"

    async def write(self, name: str, text: str) -> None:
        await self.guest.write(self._place(name), _once(text.encode()), 0o600)

    async def tidy(self) -> None:
        with suppress(SandlotError, TimeoutError):
            async with asyncio.timeout(_PATIENCE):
                await self.guest.remove(self._place(""), recursive=True)

    async def abandon(self) -> None:
        """Leave no agent at work for a task that has failed. A paused sandbox does this when it resumes."""
        with suppress(SandlotError):
            await self.guest.kill(self.id("agent"))
        await self.tidy()

    async def send(self, step: str, data: bytes, close: bool = False) -> None:
        try:
            async with asyncio.timeout(_PATIENCE):
                await self.guest.send_input(self.id(step), _once(data), close)
        except TimeoutError:
            raise SandboxFault("the agent does not read its input. Is the sandbox paused?") from None

    async def begun(self, step: str) -> bool:
        with suppress(NotFound):
            return bool(await self.guest.status(self.id(step)))
        return False

    async def script(self, step: str, script: str, *arguments: str, timeout: float = 300) -> Ended:
        argv = ["sh", "-c", script, "sh", self.directory, *arguments]
        return await self.run(step, CommandRequest(argv, timeout=timeout))

    async def run(self, step: str, request: CommandRequest) -> Ended:
        assert request.timeout
        if not await self.begun(step):
            await self.guest.start(self.id(step), await self._environments.fill(self.sandbox, request))
        stdout = tail = b""
        # Once a task is cancelled, it only finds out what the agent changed.
        async with self.follow(step, 0, request.timeout, cancellable=step != "changes") as output:
            async for chunk in output:
                tail = (tail + chunk.data)[-_MAX_TAIL:]
                if chunk.source is Source.STDOUT and len(stdout) < _MAX_STDOUT:
                    stdout += chunk.data
        status = replace(output.status, timed_out=self.overdue)
        return Ended(status, stdout, tail.decode(errors="replace").strip())

    @asynccontextmanager
    async def follow(
        self, step: str, offset: int, seconds: float, cancellable: bool = True
    ) -> AsyncIterator[Output]:
        """Its output, which ends soon after `seconds` or a cancel, whatever the sandbox does."""

        async def end() -> None:
            try:
                async with running_timeout(self._context, self.sandbox.id, seconds):
                    while not (cancellable and self._journal.task.cancelling):
                        await self._journal.changed.wait()
            except TimeoutError:
                self.overdue = True
            limit.reschedule(asyncio.get_running_loop().time() + self._grace + _PATIENCE)
            await asyncio.gather(self.guest.signal(id, _SIGTERM), kill(), return_exceptions=True)

        async def kill() -> None:
            await asyncio.sleep(self._grace)
            await self.guest.kill(id)

        id, self.overdue = self.id(step), False
        try:
            with ExitStack() as stack:
                async with asyncio.timeout(None) as limit:
                    output = stack.enter_context(self.guest.output(id, offset, follow=True))
                    stack.callback((ending := asyncio.create_task(end())).cancel)
                    if (await output.started()).phase is not Phase.RUNNING:  # while the server was away
                        ending.cancel()
                        self.overdue = False
                    yield output
                    if output.status.phase is Phase.LOST:
                        raise NotRunning("the sandbox stopped.")
                    self.overdue = self.overdue or output.status.timed_out
                    if self.overdue or self._journal.task.cancelling:
                        with suppress(Conflict, NotFound):
                            await self.guest.kill(id)  # what it started, in sessions of their own
        except TimeoutError:
            raise SandboxFault("the sandbox did not answer. Is it paused?") from None

    def _place(self, name: str) -> Place:
        return Place(f"{self.directory}/{name}".rstrip("/"), "/", self._journal.task.user)


async def _once(data: bytes) -> AsyncIterator[bytes]:
    yield data
