"""A transactional outbox: events are written on the object that they describe, then appended to the log.

Removing them afterwards would cost a write, so they stay. The log knows which batches it contains.
"""

import json
import logging
from collections.abc import Sequence
from dataclasses import asdict

from sandlot.kubernetes.client import metadata_keys
from sandlot.kubernetes.client.objects import Object, annotations_of, name_of
from sandlot.kubernetes.store.event_cache import EventBatch, compact_json
from sandlot.kubernetes.store.event_log import EventLog
from sandlot.model.errors import Unavailable

log = logging.getLogger(__name__)


class Outbox:
    def __init__(self, events: EventLog, writer: str) -> None:
        self.log = events
        self.writer_id = writer

    def unsent(self, obj: Object) -> list[EventBatch]:
        batches = (
            EventBatch(**each) for each in json.loads(annotations_of(obj).get(metadata_keys.OUTBOX, "[]"))
        )
        return [batch for batch in batches if not self.log.contains(batch)]

    def prepare_write(self, obj: Object, batches: Sequence[EventBatch] = ()) -> Object:
        """Add this replica's writer id and the unsent events to an object that is about to be written."""
        metadata_keys.check_format(obj)
        outgoing = [*self.unsent(obj), *batches]
        annotations = obj["metadata"].setdefault("annotations", {})
        annotations[metadata_keys.WRITER] = self.writer_id
        annotations.pop(metadata_keys.OUTBOX, None)
        if outgoing:
            annotations[metadata_keys.OUTBOX] = compact_json([asdict(batch) for batch in outgoing])
        return obj

    async def flush(self, written: Object, own: Sequence[EventBatch] = (), claims_version: int = 0) -> bool:
        """Append the object's events to the log. On False, the change stands and they are logged later."""
        unsent = self.unsent(written)
        try:
            if own or unsent or claims_version:
                await self.log.append(own, unsent, claims_version)
        except Unavailable as error:
            log.warning("could not log the events on %s, and will retry: %s", name_of(written), error)
            return False
        return True
