"""Runs a task's phases, starting from its current one. Every phase is safe to start again after a restart."""

import asyncio
import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

from sandlot.backends.interface import Capability
from sandlot.core.coding_agents import scripts
from sandlot.core.coding_agents.output_parsers import PendingEvent
from sandlot.core.coding_agents.providers import PROVIDERS, LaunchSpec, encode_permission_response
from sandlot.core.coding_agents.task_commands import CommandResult, TaskCommands
from sandlot.core.coding_agents.task_store import TaskJournal
from sandlot.core.coding_agents.transcript import Transcript, split_chunk
from sandlot.core.context import Context
from sandlot.core.credentials.service import Credentials
from sandlot.core.exec.environments import CommandEnvironments
from sandlot.core.provisioning.git import Git, Remote
from sandlot.model.errors import NotRunning, SandlotError
from sandlot.model.guest import CommandRequest, CommandStatus
from sandlot.model.tasks import Failure, Task, TaskPhase, TaskRequest, Verdict, no_pending_permission

_MAX_FILES = 1000
_SECRET_NAME = re.compile("KEY|TOKEN|SECRET|PASSWORD", re.IGNORECASE)
_MIN_SECRET_LENGTH = 8


class TaskRunner:
    def __init__(
        self,
        context: Context,
        credentials: Credentials,
        environments: CommandEnvironments,
        journal: TaskJournal,
        request: TaskRequest,
        commands: TaskCommands,
    ) -> None:
        self._context = context
        self._credentials = credentials
        self._environments = environments
        self._journal = journal
        self._request = request
        self._commands = commands
        self._provider = PROVIDERS[request.agent]
        self._asks_permission = request.options.permissions == "ask"
        self._transcript = Transcript(self._provider, journal.task)

    async def run(self) -> None:
        """Run the remaining phases. A failure is recorded in the task."""
        journal, request = self._journal, self._request
        self._transcript = Transcript(self._provider, journal.task, await self._secrets())
        steps = {
            TaskPhase.INSTALL: self._install,
            TaskPhase.CHECKPOINT: request.checkpoint and self._checkpoint,
            TaskPhase.AGENT: self._run_agent,
            TaskPhase.CHECK: request.check and self._run_check,
            TaskPhase.PUSH: request.push and self._push,
        }
        if journal.task.phase is TaskPhase.STARTING:
            found = await self._commands.run_script("find", 'command -v "$2"', self._provider.program)
            steps[TaskPhase.INSTALL] = not found.ok and self._install
        phases = list(TaskPhase)
        for phase in phases[phases.index(journal.task.phase) :]:
            if step := steps.get(phase):
                if phase is not journal.task.phase:
                    if journal.task.cancelling or journal.task.failure:
                        return
                    await journal.update(PendingEvent("phase", {"phase": phase}), phase=phase)
                await step()  # type: ignore[operator]

    async def answer_permission(
        self, id: str, allow: bool, message: str, input: dict[str, Any] | None = None
    ) -> None:
        journal = self._journal
        async with journal.lock:
            if id not in journal.task.waiting:
                raise no_pending_permission()
            await self._commands.send("agent", encode_permission_response(id, allow, message, input))
            waiting = {other: at for other, at in journal.task.waiting.items() if other != id}
            pending = PendingEvent("permission_response", {"id": id, "allow": allow})
            await journal.save(replace(journal.task, waiting=waiting), [pending])

    async def _install(self) -> None:
        if Capability.USERS not in self._context.backend.capabilities:
            message = f"{self._request.agent} cannot be installed without root. Use an image that has it."
            await self._journal.update(failure=Failure.INSTALL_FAILED, error=message)
            return
        limit = self._context.settings.task_install_timeout
        request = CommandRequest(
            ["sh", "-c", self._provider.install_script], cwd="/", user="root", timeout=limit
        )
        if not (result := await self._commands.run("install", request)).ok:
            message = (
                f"{self._request.agent} could not be installed. It needs its package index, and 1 GB of disk."
            )
            await self._journal.update(
                failure=Failure.INSTALL_FAILED, error=f"{message}\n{self._masked_tail(result)}"
            )

    async def _checkpoint(self) -> None:
        result = await self._commands.run_script(
            "checkpoint", scripts.COMMIT, f"Before {self._journal.task.id}"
        )
        if result.ok and re.fullmatch(rb"[0-9a-f]{40,64}\n", result.stdout):
            await self._journal.update(checkpoint=result.stdout.decode().strip())
        else:
            message = f"the checkpoint could not be committed.\n{self._masked_tail(result)}"
            await self._journal.update(failure=Failure.CHECKPOINT_FAILED, error=message)

    async def _run_agent(self) -> None:
        journal, commands = self._journal, self._commands
        limit = self._request.timeout or self._context.settings.task_timeout
        if journal.task.started_at is None:
            if not await commands.has_started("agent"):
                await commands.run_script("files", scripts.RECORD_FILE_HASHES)
                if journal.task.cancelling:
                    return
                await self._launch(limit)
            await journal.update(started_at=self._context.now())
        if journal.task.exit_code is None:
            # If the sandbox was paused while this server was down, the command's own timeout ends the agent.
            since = max(journal.task.started_at or 0, commands.sandbox.running_since or self._context.now())
            status = await self._read_agent_output(limit - (self._context.now() - since))
            failure, error = self._classify_exit(status, limit)
            await journal.update(exit_code=status.exit_code, failure=failure, error=error, waiting={})
        if (changes := await commands.run_script("changes", scripts.CHANGED_FILES)).ok:
            names = sorted(set(changes.stdout.decode(errors="replace").split("\0")[:-1]))
            await journal.update(files_changed=tuple(names[:_MAX_FILES]))

    async def _launch(self, limit: float) -> None:
        commands, request, provider = self._commands, self._request, self._provider
        # Several agents would treat a leading slash as one of their own commands.
        prompt = f"\N{WORD JOINER}{request.prompt}" if request.prompt.lstrip()[0] == "/" else request.prompt
        launch = LaunchSpec(commands.directory, prompt)
        provider.command(launch, request.options, self._journal.task.session)
        script = scripts.launch_script(provider.program, launch, self._asks_permission)
        for name, text in (launch.files | {"prompt": launch.stdin, "run": script}).items():
            await commands.write(name, text)
        command = CommandRequest(
            ["sh", f"{commands.directory}/run", commands.directory],
            env=request.env | launch.env,
            stdin=self._asks_permission,
            # A fallback for when the server is down.
            timeout=limit + self._context.settings.task_cancel_grace + 1,
        )
        command = await self._environments.apply_defaults(commands.sandbox, command, request.credentials)
        aliased = {name: command.env[it] for name, it in provider.aliases.items() if it in command.env}
        await commands.guest.start(commands.command_id("agent"), replace(command, env=aliased | command.env))

    async def _read_agent_output(self, seconds: float) -> CommandStatus:
        journal, transcript, now = self._journal, self._transcript, self._context.now
        expiry_task = (
            asyncio.create_task(self._expire_permission_requests()) if self._asks_permission else None
        )
        try:
            async with self._commands.follow("agent", min(journal.task.read), seconds) as output:
                async for chunk in output:
                    for portion in split_chunk(chunk):
                        async with journal.lock:
                            await self._record(*transcript.feed(journal.task, portion, now()))
                        await asyncio.sleep(0)
                    if transcript.over_limit:
                        return await self._commands.guest.kill(self._commands.command_id("agent"))
            async with journal.lock:
                await self._record(*transcript.finish(journal.task, now()))
        finally:
            if expiry_task:
                expiry_task.cancel()
        return output.status

    async def _record(self, task: Task, pending: list[PendingEvent]) -> None:
        if pending or replace(task, read=self._journal.task.read) != self._journal.task:
            await self._journal.save(task, pending)

    async def _expire_permission_requests(self) -> None:
        """Deny permission requests that time out. When the turn ends, close stdin so that the agent exits."""
        journal, timeout = self._journal, self._context.settings.task_permission_timeout
        while not journal.task.answered:
            id, since = next(iter(journal.task.waiting.items()), ("", None))
            try:
                async with asyncio.timeout(since and since + timeout - self._context.now()):
                    await journal.changed.wait()
            except TimeoutError:
                try:
                    await self._context.tasks.shield(
                        self.answer_permission(id, False, "Nobody answered in time.")
                    )
                except SandlotError:
                    await asyncio.sleep(1)
        with suppress(SandlotError):
            await self._commands.send("agent", b"", close=True)

    def _classify_exit(self, status: CommandStatus, limit: float) -> tuple[Failure | None, str | None]:
        task = self._journal.task
        if self._commands.timed_out:
            return Failure.AGENT_TIMEOUT, f"the agent did not finish in {limit:g} s. Raise timeout_seconds."
        if self._transcript.over_limit:
            message = "the agent wrote too much output, and was killed."
        elif status.oom_killed:
            message = "the agent ran out of memory. Use a sandbox with more memory_mb."
        elif task.error:
            message = task.error
        elif status.exit_code:
            message = f"the agent ended with exit code {status.exit_code}.\n{self._transcript.log_tail}"
        elif not task.answered:
            message = f"the agent ended without an answer.\n{self._transcript.log_tail}"
        else:
            return None, None
        return Failure.AGENT_ERROR, message.strip()

    async def _run_check(self) -> None:
        check = self._request.check
        assert check
        if not self._journal.task.check:
            request = CommandRequest(command=check.command, env=self._request.env, timeout=check.timeout)
            result = await self._commands.run("check", request)
            await self._record_verdict("check", result.ok, self._masked_tail(result))

    async def _push(self) -> None:
        push, commands = self._request.push, self._commands
        assert push
        if self._journal.task.push:
            return
        result = await commands.run_script("commit", scripts.COMMIT, f"Changes of {self._journal.task.id}")
        if not result.ok or self._journal.task.cancelling:
            await self._record_verdict("push", False, self._masked_tail(result))
            return
        # The agent may have written a hook, which would run with the credential.
        arguments = [
            "-c",
            "core.hooksPath=/dev/null",
            "push",
            "--",
            push.url,
            f"HEAD:refs/heads/{push.branch}",
        ]
        git, remote = Git(self._credentials, self._environments), Remote(push.url, push.credential)
        try:
            async with asyncio.timeout(150):
                outcome = await git.run(commands.sandbox, commands.guest, arguments, remote, timeout=120)
            ok, output = not outcome.failure, outcome.output or f"git {outcome.failure}"
        except NotRunning:
            raise
        except (SandlotError, TimeoutError) as error:
            ok, output = False, str(error) or "the sandbox did not answer."
        await self._record_verdict("push", ok, output)

    async def _record_verdict(self, what: str, ok: bool, output: str) -> None:
        await self._journal.update(
            PendingEvent(what, {"ok": ok, "output": output}), **{what: Verdict(ok, output)}
        )

    def _masked_tail(self, result: CommandResult) -> str:
        return self._transcript.sanitize(
            result.tail + "\nIt ran out of time." * result.status.timed_out
        ).strip()

    async def _secrets(self) -> set[str]:
        sandbox, request = self._commands.sandbox, self._request
        environments = sandbox.spec.env, request.env, *(it.env for it in request.options.mcp_servers.values())
        return await self._credentials.secrets_to_mask(sandbox, request.credentials) | {
            value
            for env in environments
            for name, value in env.items()
            if _SECRET_NAME.search(name) and len(value) >= _MIN_SECRET_LENGTH
        }
