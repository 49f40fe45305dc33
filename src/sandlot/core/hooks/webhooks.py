"""Webhooks: each is a place in the event log, from which a courier carries events to a URL.

The leader keeps and delivers them all.
"""

import asyncio
import base64
import logging
import secrets
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from uuid import UUID

from sandlot.core import rules
from sandlot.core.context import Context
from sandlot.core.events import Events
from sandlot.core.hooks.courier import Courier, reach_of
from sandlot.core.hooks.observer import Observer
from sandlot.core.records import Records, Ref
from sandlot.core.sealing import seal
from sandlot.core.tasks import Locks
from sandlot.model import ids
from sandlot.model.errors import Conflict, Invalid, NotFound, SetupError
from sandlot.model.events import SYSTEM, Event
from sandlot.model.identity import OPERATOR, Caller, Owner, Scope
from sandlot.model.sandbox import Sandbox, State
from sandlot.model.webhooks import Binding, Outcome, Progress, Webhook
from sandlot.outbound import http

log = logging.getLogger(__name__)

SECRET_PREFIX = "whsec_"

_LAST_EVENTS = ("sandbox.deleted", "sandbox.purge", "sandbox.detached")

Standing = tuple[Webhook, Progress]


def new_secret() -> str:
    return SECRET_PREFIX + base64.b64encode(secrets.token_bytes(32)).decode()


@dataclass(frozen=True, slots=True)
class Wishes:
    """None leaves a thing as it is, or for a new webhook at its default."""

    url: str | None = None
    secret: str | None = field(default=None, repr=False)
    name: str | None = None
    types: tuple[str, ...] | None = None
    enabled: bool | None = None
    max_attempts: int | None = None
    after: int | None = None  # go on from this event: an earlier one to replay, a later one to skip


class Webhooks:
    def __init__(self, context: Context, records: Records, events: Events) -> None:
        self._context = context
        self._records = records
        self._events = events
        self._hooks = context.store.collection("webhooks", Webhook)
        self._progress = context.store.collection("webhook-progress", Progress)
        self._couriers: dict[str, Courier] = {}
        self._by_owner: dict[Owner, dict[str, Courier]] = defaultdict(dict)  # all but the bound
        self._bound: dict[tuple[Owner, UUID | None], Courier] = {}
        self._observer = Observer(context, records)
        self._locks = Locks()
        self.attempts = Counter[str](dict.fromkeys(Outcome, 0))
        events.listeners.append(self._announce)

    async def open(self) -> None:
        progress = await self._progress.latest()
        for id, hook in (await self._hooks.latest()).items():
            reached = progress.pop(id)
            courier = self._couriers.get(id) or self._add(hook, reached)
            if hook.bound and hook.sandbox_id:
                try:
                    sandbox = await self._context.store.get(hook.sandbox_id)
                except SetupError as error:  # one record that cannot be read must not stop the other hooks
                    log.error("the webhook %s cannot follow its sandbox: %s", id, error)
                    continue
                if sandbox and sandbox.owner == hook.owner and sandbox.state is not State.DETACHED:
                    await self._observer.adopt(sandbox, hook.bound)
                else:
                    courier.finish()
        for id in progress:  # a crash came between the two writes of a create or a delete
            await self._progress.delete(id)

    async def close(self) -> None:
        await asyncio.gather(*(courier.stop() for courier in self._couriers.values()))
        await self._observer.close()

    async def create(
        self, caller: Caller, format: str, wishes: Wishes, sandbox: Ref | None = None
    ) -> Standing:
        """It gets the events that its owner may read: from now on, unless `after` is earlier."""
        _permit_change(caller)
        self._context.fleet.need_leader()
        assert wishes.url is not None and wishes.secret is not None
        sandbox_id = (await self._records.get(caller, sandbox)).id if sandbox else None
        hook = await self._granted(self._blank(caller, format, sandbox_id), wishes)
        progress = Progress(await self._events.newest() if wishes.after is None else wishes.after)

        async def work() -> Standing:
            async with self._locks.hold(hook.owner):
                most = self._context.settings.max_webhooks
                if not caller.is_operator and len(self._by_owner.get(hook.owner, ())) >= most:
                    message = f"you may have {most} webhooks. Delete one, or ask the operator for more."
                    raise Conflict(message, code="too_many_webhooks", limit=most)
                await self._save(caller, "webhook.created", hook, progress)
                self._add(hook, progress)
            return hook, progress

        return await self._context.tasks.shield(work())

    async def accompany(
        self,
        caller: Caller,
        format: str,
        wishes: Wishes,
        binding: Binding,
        create: Callable[[UUID], Awaitable[Sandbox]],
    ) -> Sandbox:
        """Bind a webhook to the sandbox that `create` makes under the id given, from its first event on."""
        _permit_change(caller)
        rules.permit(caller, Scope.EXEC)  # it is sent the end of what programs print
        self._context.fleet.need_leader()
        if not (caller.is_operator or self._context.settings.max_webhooks):
            raise Conflict("this server lets tenants have no webhooks.", code="too_many_webhooks", limit=0)
        if binding.watch_dir:
            rules.path("watch_dir", binding.watch_dir)
        id = ids.new_id()
        hook = replace(self._blank(caller, format, id), bound=binding)
        hook = await self._granted(hook, wishes)

        async def work() -> Sandbox:
            progress = Progress(await self._events.newest())
            await self._save(caller, "webhook.created", hook, progress)
            courier = self._add(hook, progress)
            try:
                sandbox = await create(id)
            except Exception:
                if not await self._context.store.get(id):
                    courier.finish()
                raise
            await self._observer.attending(id)
            return sandbox

        return await self._context.tasks.shield(work())

    def all(self, caller: Caller, *, everyone: bool = False) -> list[Standing]:
        rules.permit(caller, Scope.READ)
        if everyone:
            rules.operator_only(caller)
        self._context.fleet.need_leader()
        couriers = [it for it in self._couriers.values() if everyone or it.hook.owner == caller.owner]
        return sorted(((it.hook, it.progress) for it in couriers), key=lambda it: it[0].created_at)

    def get(self, caller: Caller, id: str) -> Standing:
        courier = self._find(caller, id)
        return courier.hook, courier.progress

    async def update(self, caller: Caller, id: str, wishes: Wishes) -> Standing:
        """An event that waits for its next attempt gets it at once."""
        _permit_change(caller)

        async def work(owner: Owner) -> Standing:
            async with self._locks.hold(owner):
                courier = self._find(caller, id)
                if courier.hook.bound:  # or it could be made to outlast its sandbox, and escape max_webhooks
                    message = (
                        "this webhook came with its sandbox, and cannot change. Delete it, and make another."
                    )
                    raise Conflict(message, code="webhook_is_bound")
                hook = await self._granted(courier.hook, wishes)
                await courier.stop()
                progress = courier.progress
                if wishes.after is not None:
                    progress = replace(progress, cursor=wishes.after, retrying=None)
                elif progress.retrying:
                    retrying = replace(progress.retrying, next_attempt_at=self._context.now())
                    progress = replace(progress, retrying=retrying)
                try:
                    await self._save(caller, "webhook.updated", hook, progress)
                    courier.hook, courier.progress = hook, progress
                finally:
                    courier.start()
            return hook, progress

        return await self._context.tasks.shield(work(self._find(caller, id).hook.owner))

    async def delete(self, caller: Caller, id: str) -> None:
        _permit_change(caller)
        await self._context.tasks.shield(self._remove(self._find(caller, id).hook, caller.name))

    async def _remove(self, hook: Webhook, actor: str) -> None:
        async with self._locks.hold(hook.owner):
            if not (courier := self._couriers.get(hook.id)):
                return
            await courier.stop()
            try:
                await self._hooks.delete(hook.id, [self._event(actor, "webhook.deleted", courier.hook)])
            except BaseException:
                courier.start()
                raise
            del self._couriers[hook.id]
            if hook.bound:
                del self._bound[hook.owner, hook.sandbox_id]
                self._observer.leave(hook.sandbox_id)
            else:
                del self._by_owner[hook.owner][hook.id]
            await self._progress.delete(hook.id)

    def _blank(self, caller: Caller, format: str, sandbox_id: UUID | None) -> Webhook:
        id = f"wh-{secrets.token_hex(8)}"
        return Webhook(id, caller.owner, format, self._context.now(), sandbox_id=sandbox_id)

    def _find(self, caller: Caller, id: str) -> Courier:
        rules.permit(caller, Scope.READ)
        self._context.fleet.need_leader()
        courier = self._couriers.get(id)
        if not courier or not (caller.is_operator or courier.hook.owner == caller.owner):
            raise NotFound(f"there is no such webhook: {id[:128]!r}.", code="webhook_not_found")
        return courier

    async def _granted(self, hook: Webhook, wishes: Wishes) -> Webhook:
        plain = {name: getattr(wishes, name) for name in ("url", "name", "types", "enabled", "max_attempts")}
        hook = replace(hook, **{name: value for name, value in plain.items() if value is not None})
        rules.text("name", hook.name, 256)
        rules.between("max_attempts", hook.max_attempts, 1, 1000)
        rules.between("after", wishes.after or 0, 0, await self._events.newest())
        if len(hook.types) > 64 or not all(each and "*" not in each[:-1] for each in hook.types):
            raise Invalid("types takes up to 64 event types, or prefixes like sandbox.*", field="types")
        for each in hook.types:
            rules.text("types", each, 128)
        if wishes.secret is not None:
            rules.text("secret", wishes.secret, 256)
            hook = replace(hook, sealed_secret=seal(self._context.settings, wishes.secret))
        if wishes.url is not None:
            await self._check_url(hook)
        return hook

    async def _check_url(self, hook: Webhook) -> None:
        """Only to tell of a mistake early. A name can change, so each delivery is judged again."""
        settings = self._context.settings
        rules.text("url", hook.url, 2048)
        try:
            url = http.parse_url(hook.url)
        except ValueError as error:
            raise Invalid(f"url {error}.", field="url") from None
        with suppress(http.Failed, TimeoutError):
            try:
                await asyncio.wait_for(
                    http.route(url, reach_of(hook, settings), settings.proxy), settings.webhook_timeout
                )
            except http.OutOfReach as error:
                message = f"url is refused: {error}. Use a public one, or ask the operator for webhook_allow."
                raise Invalid(message, code="destination_refused", field="url") from None

    async def _save(self, caller: Caller, type: str, hook: Webhook, progress: Progress) -> None:
        await self._progress.put(hook.id, progress)
        await self._hooks.put(hook.id, hook, [self._event(caller.name, type, hook)])

    def _event(self, actor: str, type: str, hook: Webhook) -> Event:
        data = {"webhook_id": hook.id, "host": http.parse_url(hook.url).host}  # a path may be a credential
        return Event(type, self._context.now(), hook.owner, actor, data=data)

    def _add(self, hook: Webhook, progress: Progress) -> Courier:
        courier = self._couriers[hook.id] = Courier(
            self._context,
            self._events,
            self._progress,
            self.attempts,
            hook,
            progress,
            self._observer.completed,
            lambda done: self._context.tasks.spawn(self._remove(done, SYSTEM)),
        )
        if hook.bound:
            self._bound[hook.owner, hook.sandbox_id] = courier
        else:
            self._by_owner[hook.owner][hook.id] = courier
        courier.start()
        return courier

    def _announce(self, events: Sequence[Event]) -> None:
        for owner in {OPERATOR, *(event.owner for event in events)}:
            for courier in self._by_owner.get(owner, {}).values():
                courier.news.set()
        for event in events:
            if (bound := self._bound.get((event.owner, event.sandbox_id))) and bound.hook.bound:
                bound.news.set()
                self._observer.notice(event, bound.hook.bound)
                if event.type in _LAST_EVENTS:
                    bound.finish()


def _permit_change(caller: Caller) -> None:
    """A webhook reads events, so writing alone is not enough."""
    rules.permit(caller, Scope.READ)
    rules.permit(caller, Scope.WRITE)
