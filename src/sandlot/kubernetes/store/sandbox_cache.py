"""Keeps the sandbox index in sync with the watched PVCs and Pods."""

import logging
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace
from uuid import UUID

from sandlot.kubernetes.client import claims, metadata_keys
from sandlot.kubernetes.client.cluster import Cluster
from sandlot.kubernetes.client.objects import (
    POD,
    PVC,
    Object,
    annotations_of,
    is_terminating,
    labels_of,
    name_of,
)
from sandlot.kubernetes.store import sandbox_codec
from sandlot.kubernetes.store.sandbox_index import Footprint, IndexEntry, SandboxIndex
from sandlot.model.errors import SetupError
from sandlot.model.sandbox import Sandbox, State

log = logging.getLogger(__name__)

_MAX_TOMBSTONES = 4096  # deleted PVCs


class SandboxCache:
    def __init__(
        self,
        cluster: Cluster,
        codec: sandbox_codec.SandboxCodec,
        writer: str,
        on_change: Callable[[UUID, Sandbox | None], None],
    ) -> None:
        """`on_change` is called for every change that `writer` did not make."""
        self.index = SandboxIndex()
        self.unreadable: dict[str, SetupError] = {}  # by the id on the PVC
        # Deleted PVCs by machine, with their last record.
        self.tombstones: OrderedDict[str, Sandbox | None] = OrderedDict()
        self._claims = cluster.cache(PVC)
        self._pods = cluster.cache(POD)
        self._codec = codec
        self._writer_id = writer
        self._on_change = on_change
        self._opened = False
        self._unsubscribes: list[Callable[[], None]] = []

    async def open(self) -> None:
        await self._pods.ensure_synced()
        await self._claims.ensure_synced()
        for claim in self._claims.all():
            self._claim_changed(None, claim)
        self._unsubscribes = [
            self._claims.subscribe(self._claim_changed),
            self._pods.subscribe(self._pod_changed),
        ]
        for claim in self._claims.all():
            metadata_keys.check_format(claim)
        for error in self.unreadable.values():
            if isinstance(error, sandbox_codec.WrongSecretKey) and not self.index:
                raise error
        self._opened = True

    def close(self) -> None:
        for unsubscribe in self._unsubscribes:
            unsubscribe()

    def get(self, id: UUID) -> IndexEntry | None:
        if self.unreadable and (error := self.unreadable.get(str(id))):
            raise SetupError(error.message)
        return self.index.get(id)

    def last_record(self, id: UUID) -> Sandbox | None:
        """Return the last record of a sandbox whose PVC was deleted externally."""
        return next((each for each in reversed(self.tombstones.values()) if each and each.id == id), None)

    def _claim_changed(self, old: Object | None, new: Object | None) -> None:
        machine = claims.machine_of(new or old or {})
        before = self.index.by_machine(machine)
        if old:
            self.unreadable.pop(labels_of(old).get(metadata_keys.ID, ""), None)
        if not new:
            self.tombstones[machine] = before.recorded if before else None
            if len(self.tombstones) > _MAX_TOMBSTONES:
                self.tombstones.popitem(last=False)
        after = self._decode_entry(new) if new and claims.has_record(new) else None
        old_annotations = annotations_of(old) if old else {}
        new_annotations = annotations_of(new) if new else {}
        written = new_annotations.get(metadata_keys.WRITES) != old_annotations.get(metadata_keys.WRITES)
        own = written and new_annotations.get(metadata_keys.WRITER) == self._writer_id
        self._replace_entry(before, after, own=own)

    def _pod_changed(self, old: Object | None, new: Object | None) -> None:
        pod = new or old or {}
        before, claim = self.index.by_machine(claims.machine_of(pod)), self._claims.get(name_of(pod))
        if before and claim:
            self._replace_entry(
                before, replace(before, observed=_observed_sandbox(before.recorded, claim, new)), own=False
            )

    def _decode_entry(self, claim: Object) -> IndexEntry | None:
        try:
            sandbox = self._codec.decode(claim)
        except SetupError as error:
            log.error("%s", error)
            self.unreadable[labels_of(claim)[metadata_keys.ID]] = error
            return None
        footprint = Footprint.from_sandbox(sandbox)
        if is_terminating(claim) and sandbox.state is not State.DELETING:  # deleted externally, so due now
            sandbox = replace(sandbox, state=State.DELETING, reason="claim_deleted", updated_at=0, due_at=0)
        return IndexEntry(
            sandbox, _observed_sandbox(sandbox, claim, self._pods.get(name_of(claim))), footprint
        )

    def _replace_entry(self, before: IndexEntry | None, after: IndexEntry | None, *, own: bool) -> None:
        if before == after:
            return
        if before:
            self.index.discard(before)
        if after:
            # An older sandbox with this id, whose deletion has not been seen yet.
            if earlier := self.index.get(after.observed.id):
                self.index.discard(earlier)
            self.index.add(after)
        if self._opened and not own and (entry := after or before):
            self._on_change(entry.observed.id, after.observed if after else None)


def _observed_sandbox(recorded: Sandbox, claim: Object, pod: Object | None) -> Sandbox:
    """Combine the record with the Pod's state.

    The Pod can show that a sandbox has stopped running, and why. Only the record can mark a start as
    complete.
    """
    if recorded.state not in (State.CREATING, State.RUNNING, State.PAUSED):
        return recorded
    state, diagnostic = claims.derive_state(claim, pod)
    if recorded.state is State.CREATING:
        return replace(recorded, diagnostic=diagnostic) if diagnostic else recorded
    return recorded if state is recorded.state else replace(recorded, state=state, diagnostic=diagnostic)
