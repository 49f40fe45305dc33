"""Storage for tasks and their events.

Events are written in pages, keyed by the number of their first event. A page counts only after the task's
record, which is written next, includes it. After a crash between the two writes, the page is written again.
"""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any
from uuid import UUID

from pydantic import TypeAdapter

from sandlot.core import encryption
from sandlot.core.coding_agents.output_parsers import PendingEvent
from sandlot.core.context import Context
from sandlot.model.events import Event
from sandlot.model.tasks import Task, TaskEvent, TaskRequest

_PAGE_SIZE = 100
_MAX_SANDBOX_BYTES = 64 << 20  # of events
_REQUEST = TypeAdapter(TaskRequest)


def _key(sandbox_id: UUID, id: str) -> str:
    return f"{sandbox_id.hex}/{id}"


class TaskStore:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._tasks = context.store.collection("tasks", Task)
        self._pages = context.store.collection("task-events", list[TaskEvent])
        self._requests = context.store.collection("task-requests", str)

    async def get(self, sandbox_id: UUID, id: str) -> Task | None:
        return await self._tasks.get(_key(sandbox_id, id))

    async def all(self, sandbox_id: UUID | None = None) -> list[Task]:
        """Oldest first."""
        found = await self._tasks.all(_key(sandbox_id, "") if sandbox_id else "")
        return sorted(found.values(), key=lambda task: task.created_at)

    async def refresh(self) -> None:
        """Read the tasks consistently, to see the previous leader's writes."""
        await self._tasks.read_consistent()

    def watch(self, changed: Callable[[Task], None]) -> None:
        """Call `changed` with each task that another server saves."""
        self._tasks.watch(lambda _, task: changed(task) if task else None)

    async def create(self, task: Task, request: TaskRequest, audit: Event) -> None:
        await self._tasks.put(_key(task.sandbox_id, task.id), task, [audit])
        sealed = encryption.encrypt(self._context.settings, _REQUEST.dump_json(request).decode())
        await self._requests.put(task.id, sealed)

    async def get_request(self, task: Task) -> TaskRequest | None:
        sealed = await self._requests.get(task.id)
        return _REQUEST.validate_json(encryption.decrypt(self._context.settings, sealed)) if sealed else None

    async def save(self, task: Task, pending: Sequence[PendingEvent], audit: Sequence[Event]) -> Task:
        now = self._context.now()
        events = [TaskEvent(number, it.type, now, it.data) for number, it in enumerate(pending, task.events)]
        pages = [events[start : start + _PAGE_SIZE] for start in range(0, len(events), _PAGE_SIZE)]
        await asyncio.gather(*(self._pages.put(f"{task.id}/{page[0].number}", page) for page in pages))
        task = replace(task, events=task.events + len(events))
        await self._tasks.put(_key(task.sandbox_id, task.id), task, audit)
        if task.ended_at is not None:
            await self._requests.delete(task.id)
        return task

    async def events(self, task: Task, since: int) -> list[TaskEvent]:
        """Return up to one page of events, from number `since`."""
        if since < task.events:
            for first in range(since, max(since - _PAGE_SIZE, -1), -1):
                page = await self._pages.get(f"{task.id}/{first}")
                if page and first + len(page) > since:
                    return page[since - first : task.events - first]
        return []

    async def delete(self, task: Task) -> None:
        await asyncio.gather(*map(self._pages.delete, await self._pages.all(f"{task.id}/")))
        await self._requests.delete(task.id)
        await self._tasks.delete(_key(task.sandbox_id, task.id))

    async def trim(self, sandbox_id: UUID) -> None:
        """Delete a sandbox's oldest tasks if they exceed the count or size limit."""
        size = 0
        for count, task in enumerate(reversed(await self.all(sandbox_id)), 1):
            size += task.event_bytes
            if task.ended_at and (count > self._context.settings.tasks_kept or size > _MAX_SANDBOX_BYTES):
                await self.delete(task)


class TaskJournal:
    """The state of a running task.

    `task` always matches the store, so readers never see a change that a crash could undo.
    """

    def __init__(self, task_store: TaskStore, task: Task) -> None:
        self._task_store = task_store
        self.task = task
        self.changed = asyncio.Event()
        self.lock = asyncio.Lock()  # held from reading `task` until the change is saved

    async def update(self, *pending: PendingEvent, **changes: Any) -> None:
        async with self.lock:
            await self.save(replace(self.task, **changes), pending)

    async def save(self, task: Task, pending: Sequence[PendingEvent], audit: Sequence[Event] = ()) -> None:
        self.task = await self._task_store.save(task, pending, audit)
        changed, self.changed = self.changed, asyncio.Event()
        changed.set()
