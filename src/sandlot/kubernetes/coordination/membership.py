"""Tracks which replicas are alive. A replica is a member while its Lease exists.

If a replica does not renew within the Lease duration, another replica expels it by deleting the Lease, with a
resourceVersion precondition. So a late renewal either keeps the replica in or tells it that it is out, and
clocks are never compared. A replica stops writing well before it can be expelled.
"""

import asyncio
import logging
import secrets
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime

from sandlot.kubernetes.client import metadata_keys
from sandlot.kubernetes.client.cluster import Cluster
from sandlot.kubernetes.client.objects import (
    LEASE,
    Object,
    ObjectNotFound,
    VersionConflict,
    annotations_of,
    name_of,
    resource_version_of,
)
from sandlot.model.errors import SandlotError

log = logging.getLogger(__name__)

LEASE_SELECTOR = metadata_keys.role_selector("fleet")

_PREFIX = "sandlot-replica-"
_ADDRESS = "sandlot/address"
# Fractions of the Lease duration
_RENEW_FRACTION = 1 / 5
_VALID_FRACTION = 2 / 3  # the rest allows for writes in flight


def lease_manifest(name: str, holder: str, annotations: dict[str, str]) -> Object:
    metadata = {"name": name, "labels": metadata_keys.base_labels("fleet"), "annotations": annotations}
    return {"metadata": metadata, "spec": {"holderIdentity": holder, "acquireTime": _now()}}


def holder_of(lease: Object) -> str:
    return str(lease["spec"].get("holderIdentity") or "")


def _now() -> str:
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")


class Membership:
    def __init__(
        self, cluster: Cluster, address: str, lease_duration: float, on_update: Callable[[], None]
    ) -> None:
        """`on_update` is called after each renewal, and when a member leaves."""
        host = metadata_keys.label_value(socket.gethostname()).lower().replace("_", "-").replace(".", "-")
        self.identity = f"{host}-{secrets.token_hex(4)}"
        self.expelled = asyncio.Event()
        self._cluster = cluster
        self._cache = cluster.cache(LEASE, LEASE_SELECTOR)
        self._address = address
        self._lease_duration = lease_duration
        self._on_update = on_update
        self._valid_until = 0.0
        self._connected_since = 0.0  # missed renewals count only while this replica is connected
        self._last_renewals: dict[str, float] = {}  # each other member's latest renewal, by our own clock
        self._cache.subscribe(self._lease_changed)

    @property
    def lease_valid(self) -> bool:
        """Whether this replica is certain to be a member."""
        return time.monotonic() < self._valid_until

    def address_of(self, member: str) -> str | None:
        lease = self._cache.get(_PREFIX + member)
        return annotations_of(lease)[_ADDRESS] if lease else None

    def peers(self) -> list[str]:
        return list(self._last_renewals)

    async def is_gone(self, member: str) -> bool:
        """Whether the member has left. Confirm with the API server, since the cache may be incomplete."""
        return not self.address_of(member) and not await self._cluster.get(LEASE, _PREFIX + member)

    async def join(self) -> None:
        await self._cache.ensure_synced()
        for lease in self._cache.all():
            metadata_keys.check_format(lease)
        own = lease_manifest(_PREFIX + self.identity, self.identity, {_ADDRESS: self._address})
        own["spec"] |= {"leaseDurationSeconds": round(self._lease_duration + 0.499), "renewTime": _now()}
        self._connected_since = sent_at = time.monotonic()
        await self._cluster.create(LEASE, own)
        self._valid_until = sent_at + self._lease_duration * _VALID_FRACTION

    async def leave(self) -> None:
        self._valid_until = 0
        await self._cluster.delete(LEASE, _PREFIX + self.identity)

    async def renew_loop(self) -> None:
        """Renew the Lease until this task is cancelled or the replica is expelled."""
        delay, failing = self._lease_duration * _RENEW_FRACTION, False
        while True:
            await asyncio.sleep(min(delay, 0.25) if failing else delay)
            try:
                await self._renew()
                await self._expel_expired()
            except ObjectNotFound:
                self._valid_until = 0
                return self.expelled.set()
            except Exception as error:
                if not failing:
                    unexpected = not isinstance(error, SandlotError | TimeoutError)
                    reason = str(error) or "timed out"
                    log.warning("could not renew this replica's Lease: %s", reason, exc_info=unexpected)
                failing, self._connected_since = True, time.monotonic()
            else:
                if failing:
                    log.info("this replica's Lease is renewed again")
                failing = False
                self._on_update()

    async def _renew(self) -> None:
        sent_at = time.monotonic()
        async with asyncio.timeout(self._lease_duration / 3):
            await self._cluster.patch(LEASE, _PREFIX + self.identity, {"spec": {"renewTime": _now()}})
        if not self.lease_valid:
            self._connected_since = time.monotonic()
        self._valid_until = sent_at + self._lease_duration * _VALID_FRACTION

    async def _expel_expired(self) -> None:
        for member, renewed_at in list(self._last_renewals.items()):
            silence = time.monotonic() - max(renewed_at, self._connected_since)
            lease = self._cache.get(_PREFIX + member)
            if (
                lease
                and self._last_renewals.get(member) == renewed_at
                and silence > lease["spec"]["leaseDurationSeconds"]
            ):
                with suppress(VersionConflict):
                    async with asyncio.timeout(self._lease_duration / 3):
                        await self._cluster.delete(LEASE, name_of(lease), version=resource_version_of(lease))
                    log.warning(
                        "the replica %s did not renew its Lease for %.0f s; taking over its work",
                        member,
                        silence,
                    )

    def _lease_changed(self, old: Object | None, new: Object | None) -> None:
        lease = new or old
        if lease and name_of(lease).startswith(_PREFIX) and (member := holder_of(lease)) != self.identity:
            if new:
                self._last_renewals[member] = time.monotonic()
            else:
                self._last_renewals.pop(member, None)
                self._on_update()
