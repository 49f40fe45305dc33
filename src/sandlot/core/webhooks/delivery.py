"""Delivering one webhook's events: one at a time, in order, and at least once."""

import asyncio
import contextvars
import logging
import random
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

from sandlot.core.background_tasks import is_outage
from sandlot.core.context import Context
from sandlot.core.encryption import decrypt
from sandlot.core.events import Events
from sandlot.model.errors import SetupError
from sandlot.model.events import Event, EventQuery
from sandlot.model.identity import OPERATOR
from sandlot.model.webhooks import Delivery, DeliveryProgress, Outcome, Webhook
from sandlot.outbound import http
from sandlot.outbound.destinations import AddressPolicy
from sandlot.settings.schema import Settings
from sandlot.store.interface import Collection

log = logging.getLogger(__name__)

# Builds an API's message from an event, the secret and the time. Returns None for an event that the API does
# not have.
Formatter = Callable[[Webhook, Event, str, float], http.Message | None]
# Each adapter registers its format on import. A webhook with an unregistered format waits, and keeps its
# cursor.
FORMATTERS: dict[str, Formatter] = {}

MAX_RECENT_DELIVERIES = 50

_MIN_RETRY_DELAY, _MAX_RETRY_DELAY = 0.5, 600  # seconds
_ERROR_RETRY_DELAY = 5


def allowed_destinations(hook: Webhook, settings: Settings) -> AddressPolicy | None:
    return None if hook.owner == OPERATOR else AddressPolicy(settings.webhook_allow, settings.webhook_deny)


def retry_delay(attempts: int) -> float:
    return min(_MIN_RETRY_DELAY * 2.0 ** (attempts - 1), _MAX_RETRY_DELAY) * random.uniform(0.8, 1)


class DeliveryWorker:
    """Delivers one webhook's events in its own task, so a slow receiver does not delay other webhooks."""

    def __init__(
        self,
        context: Context,
        events: Events,
        saved: Collection[DeliveryProgress],
        attempts: Counter[str],
        hook: Webhook,
        progress: DeliveryProgress,
        enrich: Callable[[Event], Event],
        on_done: Callable[[Webhook], None],
    ) -> None:
        """`enrich` adds data that the event log does not hold. `on_done` is called after the last event."""
        self._context = context
        self._events = events
        self._saved_progress = saved
        self._attempts = attempts
        self._enrich = enrich
        self._on_done = on_done
        self._finishing = False
        self._task: asyncio.Task[None] | None = None
        self.hook = hook
        self.progress = progress
        self.new_events = asyncio.Event()

    def start(self) -> None:
        if self.hook.enabled and not self._task:
            # Use an empty context. Otherwise log lines would carry the id of the request that created it.
            self._task = asyncio.create_task(self._run(), context=contextvars.Context())

    def finish(self) -> None:
        """Signal that no more events will come, so the worker ends after delivering the rest."""
        self._finishing = True
        self.new_events.set()

    async def stop(self) -> None:
        if task := self._task:
            task.cancel()
            await asyncio.wait([task])
            self._task = None

    async def _run(self) -> None:
        while not (format := FORMATTERS.get(self.hook.format)):  # an API may be imported after the core opens
            await asyncio.sleep(_MIN_RETRY_DELAY)
        while True:
            try:
                if not (event := await self._next_event()):
                    return self._on_done(self.hook)
                await self._deliver(self._enrich(event) if self.hook.bound else event, format)
            except Exception as error:
                if not is_outage(error):
                    log.exception("the webhook %s failed, and will be retried", self.hook.id)
                await asyncio.sleep(_ERROR_RETRY_DELAY)

    async def _next_event(self) -> Event | None:
        hook = self.hook
        owner = None if hook.owner == OPERATOR else hook.owner
        while True:
            await asyncio.sleep(0)  # yield, so that a run of skipped events cannot starve the event loop
            self.new_events.clear()
            finishing, newest = self._finishing, await self._events.latest_id()
            query = EventQuery(owner, hook.sandbox_id, hook.types, after=self.progress.cursor, limit=1)
            if found := await self._context.store.events(query):
                return found[0]
            if finishing:
                return None
            self.progress = replace(self.progress, cursor=max(newest, self.progress.cursor), retrying=None)
            await self.new_events.wait()

    async def _deliver(self, event: Event, format: Formatter) -> None:
        progress, now = self.progress, self._context.now
        earlier = progress.retrying if progress.retrying and progress.retrying.event_id == event.id else None
        if earlier and earlier.next_attempt_at:
            await asyncio.sleep(max(min(earlier.next_attempt_at - now(), _MAX_RETRY_DELAY), 0))
        self._context.coordinator.check_membership()  # otherwise a new leader could deliver it too
        delivery = await self._attempt(event, format, earlier.attempts + 1 if earlier else 1)
        if not delivery:
            self.progress = replace(progress, cursor=event.id, retrying=None)
            return
        self._attempts[delivery.status] += 1
        if delivery.status is Outcome.RETRYING:
            progress = replace(progress, retrying=delivery)
        else:
            progress = DeliveryProgress(
                cursor=event.id,
                delivered=progress.delivered + (delivery.status is Outcome.DELIVERED),
                failed=progress.failed + (delivery.status is Outcome.FAILED),
                recent=(delivery, *progress.recent[: MAX_RECENT_DELIVERIES - 1]),
            )
        await self._saved_progress.put(self.hook.id, progress)
        self.progress = progress

    async def _attempt(self, event: Event, format: Formatter, number: int) -> Delivery | None:
        hook, settings, now = self.hook, self._context.settings, self._context.now
        delivery = Delivery(event.id, event.type, Outcome.FAILED, number, now())
        try:
            if not (message := format(hook, event, decrypt(settings, hook.sealed_secret), now())):
                return None
            destinations = allowed_destinations(hook, settings)
            status = await http.post(
                hook.url, message, destinations, settings.webhook_timeout, settings.proxy
            )
        except (http.RequestFailed, SetupError) as error:
            delivery = replace(delivery, error=str(error))
            final = isinstance(error, http.DestinationDenied)
        else:
            if 200 <= status < 300:
                return replace(delivery, status=Outcome.DELIVERED, http_status=status)
            status_text = "a redirect, which is not followed" if 300 <= status < 400 else status
            delivery = replace(delivery, http_status=status, error=f"it answered {status_text}")
            final = status < 500 and status not in (408, 429)
        if final or number >= hook.max_attempts:
            return delivery
        return replace(delivery, status=Outcome.RETRYING, next_attempt_at=now() + retry_delay(number))
