"""Coding agent tasks.

A sandbox runs one task at a time, which survives a caller's disconnect and a server restart. The leader runs
all tasks.
"""

import asyncio
import logging
import posixpath
import secrets
from collections.abc import AsyncGenerator, Sequence
from dataclasses import dataclass, replace
from typing import Any
from uuid import UUID

from sandlot.core.background_tasks import is_outage, retry_on_outage
from sandlot.core.coding_agents import requests, transcript
from sandlot.core.coding_agents.output_parsers import PendingEvent
from sandlot.core.coding_agents.providers import PROVIDERS
from sandlot.core.coding_agents.runner import TaskRunner
from sandlot.core.coding_agents.task_commands import TaskCommands
from sandlot.core.coding_agents.task_store import TaskJournal, TaskStore
from sandlot.core.context import Context
from sandlot.core.credentials.service import Credentials
from sandlot.core.exec.environments import CommandEnvironments
from sandlot.core.provisioning import git
from sandlot.core.records import SandboxRecords
from sandlot.core.sandboxes.access import SandboxAccess
from sandlot.model import validation
from sandlot.model.credentials import require_scopes
from sandlot.model.errors import Conflict, Invalid, NotFound, NotRunning, SandlotError
from sandlot.model.events import SYSTEM, Event
from sandlot.model.git import check_ref
from sandlot.model.guest import CommandRequest
from sandlot.model.identity import Caller, Scope
from sandlot.model.sandbox import Sandbox, SandboxRef, State
from sandlot.model.tasks import Failure, Task, TaskEvent, TaskRequest, TaskState, no_pending_permission

__all__ = ["PROVIDERS", "AgentTasks"]

log = logging.getLogger(__name__)

_SWEEP_INTERVAL = 300  # seconds
_STOPPED = "the sandbox stopped while the task ran. Start it, and continue the task."


@dataclass(slots=True)
class _RunningTask:
    journal: TaskJournal
    runner: TaskRunner | None = None


class AgentTasks:
    def __init__(
        self,
        context: Context,
        records: SandboxRecords,
        access: SandboxAccess,
        credentials: Credentials,
        environments: CommandEnvironments,
    ) -> None:
        self._context = context
        self._records = records
        self._access = access
        self._credentials = credentials
        self._environments = environments
        self._task_store = TaskStore(context)
        self._running: dict[UUID, _RunningTask] = {}
        self._sandboxes_with_tasks: set[UUID] = set()
        self._running_on_leader: dict[UUID, Task] = {}  # running tasks, while another server is the leader

    async def watch_leader(self) -> None:
        """Keep `active_task` up to date while another server is the leader."""

        def note(task: Task) -> None:
            if task.ended_at is None:
                self._running_on_leader[task.sandbox_id] = task
            elif self._running_on_leader.get(task.sandbox_id, task).id == task.id:
                self._running_on_leader.pop(task.sandbox_id, None)

        self._task_store.watch(note)
        for task in await self._task_store.all():
            note(task)

    async def open(self) -> None:
        """Resume unfinished tasks. Call it after sandbox recovery."""
        await self._task_store.refresh()
        for task in await self._task_store.all():
            self._sandboxes_with_tasks.add(task.sandbox_id)
            if task.ended_at is None and task.sandbox_id not in self._running:
                running = self._running[task.sandbox_id] = _RunningTask(TaskJournal(self._task_store, task))
                self._context.tasks.spawn(self._run_to_completion(running), cancel_on_shutdown=True)
        self._context.sweeper.register(self._sweep, _SWEEP_INTERVAL)

    def active_task(self, sandbox: Sandbox) -> Task | None:
        if self._context.coordinator.is_leader:
            task = running.journal.task if (running := self._running.get(sandbox.id)) else None
        else:
            task = self._running_on_leader.get(sandbox.id)
        return task if task and _belongs_to(task, sandbox) else None

    async def start(self, caller: Caller, ref: SandboxRef, request: TaskRequest) -> Task:
        self._context.coordinator.require_leader()
        sandbox = await self._records.get(caller, ref, Scope.EXEC)
        earlier = await self._find(sandbox, request.continues) if request.continues else None
        request = await self._resolve_request(caller, sandbox, request, earlier)
        async with self._access.enter_authorized(sandbox, caller.name) as (sandbox, guest):
            # Reject a wrong user or directory, or an image with no shell, now instead of creating a failed
            # task.
            probe = CommandRequest(["sh", "-c", ":"], cwd=request.cwd, user=request.user)
            probe = await self._environments.apply_defaults(sandbox, probe)
            with guest.run(f"probe-{secrets.token_hex(8)}", probe) as output:
                await output.wait_started()
            return await self._context.tasks.shield(self._create_task(caller, sandbox, request, earlier))

    async def all(self, caller: Caller, ref: SandboxRef, conversation: str = "") -> list[Task]:
        """Oldest first."""
        self._context.coordinator.require_leader()
        sandbox = await self._records.get(caller, ref, Scope.EXEC)
        tasks = [self._current_view(task) for task in await self._task_store.all(sandbox.id)]
        return [
            task for task in tasks if _belongs_to(task, sandbox) and conversation in ("", task.conversation)
        ]

    async def get(self, caller: Caller, ref: SandboxRef, id: str) -> Task:
        self._context.coordinator.require_leader()
        return await self._find(await self._records.get(caller, ref, Scope.EXEC), id)

    async def wait(self, caller: Caller, ref: SandboxRef, id: str) -> Task:
        task = await self.get(caller, ref, id)
        if running := self._get_running(task):
            while (task := running.journal.task).ended_at is None:
                await running.journal.changed.wait()
        return task

    async def events(
        self, caller: Caller, ref: SandboxRef, id: str, since: int, follow: bool
    ) -> AsyncGenerator[tuple[Task, Sequence[TaskEvent]]]:
        """Yield each event once, from number `since`.

        With `follow`, continue until the `done` event. The first batch may be empty.
        """
        task = await self.get(caller, ref, id)
        validation.check_range("since", since, 0, task.events)
        running = self._get_running(task) if follow else None
        while True:
            batch = await self._task_store.events(task, since)
            if since < task.events and not batch:
                raise _not_found(id)
            yield task, batch
            since += len(batch)
            while running and (task := running.journal.task).events == since and task.ended_at is None:
                await running.journal.changed.wait()
            if since == task.events:
                return

    async def cancel(self, caller: Caller, ref: SandboxRef, id: str) -> Task:
        """Request cancellation and return immediately. A finished task is not changed."""

        async def note(journal: TaskJournal) -> Task:
            async with journal.lock:
                if journal.task.ended_at is None and not journal.task.cancelling:
                    audit = self._audit_event(journal.task, "task.cancel", caller.name)
                    await journal.save(replace(journal.task, cancelling=True), [], [audit])
                return journal.task

        running = self._get_running(task := await self.get(caller, ref, id))
        return await self._context.tasks.shield(note(running.journal)) if running else task

    async def answer_permission(
        self,
        caller: Caller,
        ref: SandboxRef,
        id: str,
        request_id: str,
        allow: bool,
        message: str = "",
        input: dict[str, Any] | None = None,
    ) -> Task:
        """Answer a permission request.

        `message` is the reason for a denial, and `input` replaces the tool's input.
        """
        running = self._get_running(await self.get(caller, ref, id))
        if not running or not running.runner:
            raise no_pending_permission()
        await self._context.tasks.shield(
            running.runner.answer_permission(request_id, allow, message or "Denied.", input)
        )
        return running.journal.task

    def check_request(self, request: TaskRequest) -> None:
        """Validate a request without touching a sandbox."""
        requests.check_task_request(request)

    async def _resolve_request(
        self, caller: Caller, sandbox: Sandbox, request: TaskRequest, earlier: Task | None
    ) -> TaskRequest:
        """Validate a request and fill in its defaults."""
        request = replace(request, agent=request.agent or (earlier.agent if earlier else ""))
        requests.check_task_request(request)
        cwd = request.cwd and posixpath.normpath(posixpath.join(sandbox.spec.workdir, request.cwd))
        request = replace(request, cwd=cwd)
        if earlier:  # an agent stores conversations in its user's home, keyed by directory
            for field in "agent", "user", "cwd":
                if getattr(request, field) not in (None, kept := getattr(earlier, field)):
                    raise Invalid(f"{field} is {kept} in this conversation. Leave it out.", field=field)
            request = replace(request, user=earlier.user, cwd=earlier.cwd)
        if request.credentials:
            require_scopes(caller)
            await self._credentials.variables(sandbox, request.credentials)
        if push := request.push:
            check_ref("push.branch", push.branch)
            remote = git.Remote(push.url, push.credential)
            owner = replace(caller, owner=sandbox.owner)
            remote = await git.Git(self._credentials, self._environments).resolve(owner, remote, "push")
            request = replace(request, push=replace(push, credential=remote.credential))
        return request

    async def _create_task(
        self, caller: Caller, sandbox: Sandbox, request: TaskRequest, earlier: Task | None
    ) -> Task:
        id = f"task-{secrets.token_hex(12)}"
        user, cwd = request.user or sandbox.spec.user, request.cwd or sandbox.spec.workdir
        task = Task(id, sandbox.id, sandbox.owner, request.agent, id, user, cwd, self._context.now())
        last = earlier and [earlier, *await self.all(caller, sandbox.id, earlier.conversation)][-1]
        task = replace(task, boot=sandbox.started_at, system_digest=requests.system_digest(request, last))
        if last:
            previous_tokens = transcript.add_tokens(last.spent, last.tokens)
            task = replace(task, conversation=last.conversation, session=last.session, spent=previous_tokens)
        if other := self._running.get(sandbox.id):
            message = "the sandbox is busy with a task. Wait for it, or cancel it."
            raise Conflict(message, code="task_in_progress", task_id=other.journal.task.id)
        running = self._running[sandbox.id] = _RunningTask(TaskJournal(self._task_store, task))
        self._sandboxes_with_tasks.add(sandbox.id)
        try:
            await self._task_store.create(task, request, self._audit_event(task, "task.started", caller.name))
            opening = (
                PendingEvent("prompt", {"text": request.prompt}),
                PendingEvent("phase", {"phase": task.phase}),
            )
            await running.journal.update(*opening, event_bytes=len(request.prompt.encode()))
            await self._task_store.trim(sandbox.id)
        finally:
            self._context.tasks.spawn(self._run_to_completion(running), cancel_on_shutdown=True)
        return running.journal.task

    async def _run_to_completion(self, running: _RunningTask) -> None:
        """Run a task until it ends.

        A shutdown cancels this, and leaves the task for the next server to resume.
        """
        journal = running.journal
        failure = error = None
        with self._records.activity.hold(journal.task.sandbox_id):
            try:
                await retry_on_outage(lambda: self._run(running))
            except NotRunning:
                failure, error = Failure.SANDBOX_UNAVAILABLE, _STOPPED
            except SandlotError as cause:
                failure, error = Failure.SANDBOX_UNAVAILABLE, cause.message
            except Exception:
                log.exception("%s failed", journal.task.id)
                failure, error = (
                    Failure.INTERNAL,
                    "the task failed with an internal error. See the server's log.",
                )
            while journal.task.ended_at is None:
                try:
                    await self._finish(journal, failure, error)
                except SandlotError as cause:
                    log.error("could not record the end of %s: %s", journal.task.id, cause)
                    await asyncio.sleep(5)
            del self._running[journal.task.sandbox_id]

    async def _run(self, running: _RunningTask) -> None:
        context, journal, task = self._context, running.journal, running.journal.task
        sandbox = await context.store.read_consistent(task.sandbox_id)
        if (
            not sandbox
            or sandbox.started_at != task.boot
            or sandbox.state not in (State.RUNNING, State.PAUSED)
        ):
            raise NotRunning(_STOPPED)
        if not (request := await self._task_store.get_request(task)):
            await journal.update(failure=Failure.INTERNAL, error="the server ended as the task began.")
            return
        guest = context.backend.guest(sandbox.machine)
        commands = TaskCommands(context, journal, sandbox, guest, self._environments)
        running.runner = TaskRunner(
            context, self._credentials, self._environments, journal, request, commands
        )
        try:
            await running.runner.run()
        except Exception as error:
            if not is_outage(error):  # after an outage, the task resumes where it was
                context.tasks.spawn(commands.kill_and_clean_up(), cancel_on_shutdown=True)
            raise
        await commands.remove_directory()

    async def _finish(self, journal: TaskJournal, failure: Failure | None, error: str | None) -> None:
        async with journal.lock:
            task = journal.task
            if task.cancelling:
                task = replace(task, state=TaskState.CANCELLED, failure=Failure.CANCELLED, error=None)
            elif task.failure or failure:
                task = task if task.failure else replace(task, failure=failure, error=error)
                task = replace(task, state=TaskState.FAILED)
            else:
                task = replace(task, state=TaskState.SUCCEEDED)
            task = replace(task, ended_at=self._context.now(), cancelling=False, waiting={})
            event_data = {"state": task.state, "failure": task.failure, "tokens": task.tokens.total}
            await journal.save(
                task,
                [PendingEvent("done", {})],
                [self._audit_event(task, "task.ended", SYSTEM, **event_data)],
            )

    async def _sweep(self) -> None:
        """Delete the tasks of deleted sandboxes."""
        for id in list(self._sandboxes_with_tasks):
            if await self._context.sweeper.is_gone(id) and id not in self._running:
                self._sandboxes_with_tasks.discard(id)
                for task in await self._task_store.all(id):
                    await self._task_store.delete(task)

    async def _find(self, sandbox: Sandbox, id: str) -> Task:
        task = await self._task_store.get(sandbox.id, id)
        if not task or not _belongs_to(task, sandbox):
            raise _not_found(id)
        return self._current_view(task)

    def _get_running(self, task: Task) -> _RunningTask | None:
        running = self._running.get(task.sandbox_id)
        return running if running and running.journal.task.id == task.id else None

    def _current_view(self, task: Task) -> Task:
        """Return the in-memory state of a running task.

        The store is updated first, so it could show the task as ended while its sandbox still counts as busy.
        """
        return running.journal.task if (running := self._get_running(task)) else task

    def _audit_event(self, task: Task, type: str, actor: str, **event_data: object) -> Event:
        data = {"task_id": task.id, "agent": task.agent, **event_data}
        return Event(type, self._context.now(), task.owner, actor, task.sandbox_id, data=data)


def _belongs_to(task: Task, sandbox: Sandbox) -> bool:
    """Check the owner and creation time, because any tenant can reuse a deleted sandbox's id."""
    return task.owner == sandbox.owner and task.created_at >= sandbox.created_at


def _not_found(id: str) -> NotFound:
    return NotFound(f"the sandbox has no such task: {id[:128]!r}. It may be too old.", code="task_not_found")
