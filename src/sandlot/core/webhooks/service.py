"""Webhooks.

Each has a cursor in the event log, and a worker that delivers events to its URL. The leader manages and
delivers all webhooks.
"""

import asyncio
import logging
import secrets
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from uuid import UUID

from sandlot.core.background_tasks import Locks
from sandlot.core.context import Context
from sandlot.core.encryption import encrypt
from sandlot.core.events import Events
from sandlot.core.records import SandboxRecords
from sandlot.core.webhooks.delivery import FORMATTERS, DeliveryWorker, Formatter, allowed_destinations
from sandlot.core.webhooks.sandbox_observer import SandboxObserver
from sandlot.model import ids, validation
from sandlot.model.errors import Conflict, Invalid, NotFound, SetupError
from sandlot.model.events import SYSTEM, Event
from sandlot.model.identity import OPERATOR, Caller, Owner, Scope
from sandlot.model.sandbox import Sandbox, SandboxRef, State
from sandlot.model.webhooks import DeliveryProgress, Outcome, SandboxBinding, Webhook, WebhookUpdate
from sandlot.outbound import http
from sandlot.outbound.http import Message

__all__ = ["Message", "WebhookStatus", "Webhooks", "register_format"]

log = logging.getLogger(__name__)


_FINAL_EVENTS = ("sandbox.deleted", "sandbox.purge", "sandbox.detached")

WebhookStatus = tuple[Webhook, DeliveryProgress]


class Webhooks:
    def __init__(self, context: Context, records: SandboxRecords, events: Events) -> None:
        self._context = context
        self._records = records
        self._events = events
        self._hooks = context.store.collection("webhooks", Webhook)
        self._progress = context.store.collection("webhook-progress", DeliveryProgress)
        self._workers: dict[str, DeliveryWorker] = {}
        self._by_owner: dict[Owner, dict[str, DeliveryWorker]] = defaultdict(dict)  # excludes bound webhooks
        self._bound: dict[tuple[Owner, UUID | None], DeliveryWorker] = {}
        self._observer = SandboxObserver(context, records)
        self._locks = Locks()
        self.attempts = Counter[str](dict.fromkeys(Outcome, 0))
        events.listeners.append(self._on_events)

    async def open(self) -> None:
        progress = await self._progress.read_consistent()
        for id, hook in (await self._hooks.read_consistent()).items():
            saved_progress = progress.pop(id)
            worker = self._workers.get(id) or self._start_worker(hook, saved_progress)
            if hook.bound and hook.sandbox_id:
                try:
                    sandbox = await self._context.store.get(hook.sandbox_id)
                except SetupError as error:  # one record that cannot be read must not stop the other hooks
                    log.error("the webhook %s cannot follow its sandbox: %s", id, error)
                    continue
                if sandbox and sandbox.owner == hook.owner and sandbox.state is not State.DETACHED:
                    await self._observer.adopt(sandbox, hook.bound)
                else:
                    worker.finish()
        for id in progress:  # a crash came between the two writes of a create or a delete
            await self._progress.delete(id)

    async def close(self) -> None:
        await asyncio.gather(*(worker.stop() for worker in self._workers.values()))
        await self._observer.close()

    async def create(
        self, caller: Caller, format: str, changes: WebhookUpdate, sandbox: SandboxRef | None = None
    ) -> WebhookStatus:
        """Create a webhook for the events that its owner may read, starting now or after event
        `changes.after`.
        """
        _require_change_scopes(caller)
        self._context.coordinator.require_leader()
        assert changes.url is not None and changes.secret is not None
        sandbox_id = (await self._records.get(caller, sandbox)).id if sandbox else None
        hook = await self._apply_update(self._new_webhook(caller, format, sandbox_id), changes)
        progress = DeliveryProgress(
            await self._events.latest_id() if changes.after is None else changes.after
        )

        async def work() -> WebhookStatus:
            async with self._locks.hold(hook.owner):
                maximum = self._context.settings.max_webhooks
                if not caller.is_operator and len(self._by_owner.get(hook.owner, ())) >= maximum:
                    message = f"you may have {maximum} webhooks. Delete one, or ask the operator for more."
                    raise Conflict(message, code="too_many_webhooks", limit=maximum)
                await self._save(caller, "webhook.created", hook, progress)
                self._start_worker(hook, progress)
            return hook, progress

        return await self._context.tasks.shield(work())

    async def create_with_sandbox(
        self,
        caller: Caller,
        format: str,
        changes: WebhookUpdate,
        binding: SandboxBinding,
        create: Callable[[UUID], Awaitable[Sandbox]],
    ) -> Sandbox:
        """Create a sandbox with a bound webhook that gets all its events.

        `create` must use the id it is given.
        """
        _require_change_scopes(caller)
        validation.require_scope(caller, Scope.EXEC)  # the webhook receives the tail of programs' output
        self._context.coordinator.require_leader()
        if not (caller.is_operator or self._context.settings.max_webhooks):
            raise Conflict("this server does not allow tenant webhooks.", code="too_many_webhooks", limit=0)
        if binding.watch_dir:
            validation.check_path("watch_dir", binding.watch_dir)
        id = ids.new_id()
        hook = replace(self._new_webhook(caller, format, id), bound=binding)
        hook = await self._apply_update(hook, changes)

        async def work() -> Sandbox:
            progress = DeliveryProgress(await self._events.latest_id())
            await self._save(caller, "webhook.created", hook, progress)
            worker = self._start_worker(hook, progress)
            try:
                sandbox = await create(id)
            except Exception:
                if not await self._context.store.get(id):
                    worker.finish()
                raise
            await self._observer.wait_until_observing(id)
            return sandbox

        return await self._context.tasks.shield(work())

    def all(self, caller: Caller, *, everyone: bool = False) -> list[WebhookStatus]:
        validation.require_scope(caller, Scope.READ)
        if everyone:
            validation.require_operator(caller)
        self._context.coordinator.require_leader()
        workers = [it for it in self._workers.values() if everyone or it.hook.owner == caller.owner]
        return sorted(((it.hook, it.progress) for it in workers), key=lambda it: it[0].created_at)

    def get(self, caller: Caller, id: str) -> WebhookStatus:
        worker = self._find_worker(caller, id)
        return worker.hook, worker.progress

    async def update(self, caller: Caller, id: str, changes: WebhookUpdate) -> WebhookStatus:
        """Update a webhook. An event that is waiting for a retry is retried immediately."""
        _require_change_scopes(caller)

        async def work(owner: Owner) -> WebhookStatus:
            async with self._locks.hold(owner):
                worker = self._find_worker(caller, id)
                if worker.hook.bound:  # otherwise it could outlive its sandbox and bypass max_webhooks
                    message = (
                        "this webhook came with its sandbox, and cannot change. Delete it, and make another."
                    )
                    raise Conflict(message, code="webhook_is_bound")
                hook = await self._apply_update(worker.hook, changes)
                await worker.stop()
                progress = worker.progress
                if changes.after is not None:
                    progress = replace(progress, cursor=changes.after, retrying=None)
                elif progress.retrying:
                    retrying = replace(progress.retrying, next_attempt_at=self._context.now())
                    progress = replace(progress, retrying=retrying)
                try:
                    await self._save(caller, "webhook.updated", hook, progress)
                    worker.hook, worker.progress = hook, progress
                finally:
                    worker.start()
            return hook, progress

        return await self._context.tasks.shield(work(self._find_worker(caller, id).hook.owner))

    async def delete(self, caller: Caller, id: str) -> None:
        _require_change_scopes(caller)
        await self._context.tasks.shield(self._remove(self._find_worker(caller, id).hook, caller.name))

    async def _remove(self, hook: Webhook, actor: str) -> None:
        async with self._locks.hold(hook.owner):
            if not (worker := self._workers.get(hook.id)):
                return
            await worker.stop()
            try:
                await self._hooks.delete(hook.id, [self._event(actor, "webhook.deleted", worker.hook)])
            except BaseException:
                worker.start()
                raise
            del self._workers[hook.id]
            if hook.bound:
                del self._bound[hook.owner, hook.sandbox_id]
                self._observer.stop_observing(hook.sandbox_id)
            else:
                del self._by_owner[hook.owner][hook.id]
            await self._progress.delete(hook.id)

    def _new_webhook(self, caller: Caller, format: str, sandbox_id: UUID | None) -> Webhook:
        id = f"wh-{secrets.token_hex(8)}"
        return Webhook(id, caller.owner, format, self._context.now(), sandbox_id=sandbox_id)

    def _find_worker(self, caller: Caller, id: str) -> DeliveryWorker:
        validation.require_scope(caller, Scope.READ)
        self._context.coordinator.require_leader()
        worker = self._workers.get(id)
        if not worker or not (caller.is_operator or worker.hook.owner == caller.owner):
            raise NotFound(f"there is no such webhook: {id[:128]!r}.", code="webhook_not_found")
        return worker

    async def _apply_update(self, hook: Webhook, changes: WebhookUpdate) -> Webhook:
        plain = {name: getattr(changes, name) for name in ("url", "name", "types", "enabled", "max_attempts")}
        hook = replace(hook, **{name: value for name, value in plain.items() if value is not None})
        validation.check_text("name", hook.name, 256)
        validation.check_range("max_attempts", hook.max_attempts, 1, 1000)
        validation.check_range("after", changes.after or 0, 0, await self._events.latest_id())
        if len(hook.types) > 64 or not all(
            event_type and "*" not in event_type[:-1] for event_type in hook.types
        ):
            raise Invalid("types takes up to 64 event types, or prefixes like sandbox.*", field="types")
        for event_type in hook.types:
            validation.check_text("types", event_type, 128)
        if changes.secret is not None:
            validation.check_text("secret", changes.secret, 256)
            hook = replace(hook, sealed_secret=encrypt(self._context.settings, changes.secret))
        if changes.url is not None:
            await self._check_url(hook)
        return hook

    async def _check_url(self, hook: Webhook) -> None:
        """Report a bad URL early. DNS answers can change, so each delivery checks the address again."""
        settings = self._context.settings
        validation.check_text("url", hook.url, 2048)
        try:
            url = http.parse_url(hook.url)
        except ValueError as error:
            raise Invalid(f"url {error}.", field="url") from None
        with suppress(http.RequestFailed, TimeoutError):
            try:
                await asyncio.wait_for(
                    http.route_url(url, allowed_destinations(hook, settings), settings.proxy),
                    settings.webhook_timeout,
                )
            except http.DestinationDenied as error:
                message = f"url is refused: {error}. Use a public one, or ask the operator for webhook_allow."
                raise Invalid(message, code="destination_refused", field="url") from None

    async def _save(self, caller: Caller, type: str, hook: Webhook, progress: DeliveryProgress) -> None:
        await self._progress.put(hook.id, progress)
        await self._hooks.put(hook.id, hook, [self._event(caller.name, type, hook)])

    def _event(self, actor: str, type: str, hook: Webhook) -> Event:
        data = {"webhook_id": hook.id, "host": http.parse_url(hook.url).host}  # a path may be a credential
        return Event(type, self._context.now(), hook.owner, actor, data=data)

    def _start_worker(self, hook: Webhook, progress: DeliveryProgress) -> DeliveryWorker:
        worker = self._workers[hook.id] = DeliveryWorker(
            self._context,
            self._events,
            self._progress,
            self.attempts,
            hook,
            progress,
            self._observer.enrich,
            lambda done: self._context.tasks.spawn(self._remove(done, SYSTEM)),
        )
        if hook.bound:
            self._bound[hook.owner, hook.sandbox_id] = worker
        else:
            self._by_owner[hook.owner][hook.id] = worker
        worker.start()
        return worker

    def _on_events(self, events: Sequence[Event]) -> None:
        for owner in {OPERATOR, *(event.owner for event in events)}:
            for worker in self._by_owner.get(owner, {}).values():
                worker.new_events.set()
        for event in events:
            if (bound := self._bound.get((event.owner, event.sandbox_id))) and bound.hook.bound:
                bound.new_events.set()
                self._observer.on_event(event, bound.hook.bound)
                if event.type in _FINAL_EVENTS:
                    bound.finish()


def _require_change_scopes(caller: Caller) -> None:
    """Require read as well as write, because a webhook reads events."""
    validation.require_scope(caller, Scope.READ)
    validation.require_scope(caller, Scope.WRITE)


def register_format(name: str, formatter: Formatter) -> None:
    """Add a payload format that webhooks can use. An adapter calls this when it is imported."""
    FORMATTERS[name] = formatter
