"""Copies one disk to another. The data passes through the server, so the disks can be on any nodes."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import aclosing, asynccontextmanager, suppress
from dataclasses import dataclass

from sandlot.kubernetes.backend import manifests
from sandlot.kubernetes.backend.guest import PodGuest
from sandlot.kubernetes.backend.pods import Pods
from sandlot.kubernetes.client import metadata_keys
from sandlot.kubernetes.client.objects import Object, is_terminating, labels_of, name_of
from sandlot.model.errors import SandboxFault, SandlotError, TooLarge
from sandlot.settings.schema import Settings

_STALL_TIMEOUT = 300  # seconds that a copy may make no progress


@dataclass(slots=True)
class _SharedPod:
    pod: asyncio.Task[Object]
    users: int = 0


class DataMovers:
    def __init__(self, settings: Settings, pods: Pods) -> None:
        self._settings = settings
        self._pods = pods
        self._shared_pods: dict[str, _SharedPod] = {}  # by claim
        self._by_claim = pods.cache.add_index(
            lambda pod: filter(None, [labels_of(pod).get(manifests.CLAIM_LABEL)])
        )

    @asynccontextmanager
    async def acquire(self, claim: Object) -> AsyncIterator[asyncio.Task[Object]]:
        """Yield the task that starts a data mover Pod for the PVC. Concurrent users share one Pod."""
        name = name_of(claim)
        if name not in self._shared_pods:
            manifest = manifests.data_mover_pod(self._settings, claim)
            self._shared_pods[name] = _SharedPod(asyncio.create_task(self._pods.run(manifest)))
        shared = self._shared_pods[name]
        shared.users += 1
        try:
            yield shared.pod
        finally:
            shared.users -= 1
            if not shared.users:
                del self._shared_pods[name]
                shared.pod.cancel()
                await asyncio.wait([shared.pod])
                if not shared.pod.cancelled() and not shared.pod.exception():
                    with suppress(SandlotError):  # on failure, garbage collection deletes it later
                        await self._pods.request_delete(shared.pod.result(), 0)

    async def copy(self, source: Object | PodGuest, target: Object, size_mb: int) -> int:
        """Copy from a PVC or a running sandbox. Return the approximate size in bytes."""
        async with self.acquire(target) as writer:
            if isinstance(source, PodGuest):
                return await _stream_disk(source, await self._wait_for_guest(writer), size_mb)
            async with self.acquire(source) as reader:
                return await _stream_disk(
                    await self._wait_for_guest(reader), await self._wait_for_guest(writer), size_mb
                )

    async def delete_leftovers(self, claim_name: str) -> None:
        """Delete the PVC's data mover Pods that a replica left behind."""
        for pod in self._by_claim.get(metadata_keys.label_value(claim_name)):
            if not is_terminating(pod):
                await self._pods.request_delete(pod, 0)

    async def _wait_for_guest(self, pod_task: asyncio.Task[Object]) -> PodGuest:
        pod = await asyncio.shield(pod_task)
        return self._pods.guest(name_of(pod), manifests.boot_id_of(pod))


async def _stream_disk(source: PodGuest, target: PodGuest, size_mb: int) -> int:
    # Allow for tar headers. The limit guards against a compromised agent and huge sparse files.
    copied, max_bytes = 0, (2 * size_mb + 64) << 20

    async def counted(tar: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
        nonlocal copied
        async for data in tar:
            if (copied := copied + len(data)) > max_bytes:
                raise TooLarge(
                    f"the sandbox's files are much larger than its disk of {size_mb / 1024:g} GiB, so they "
                    "cannot be copied. Remove the largest files and any sparse files."
                )
            stall_timeout.reschedule(asyncio.get_running_loop().time() + _STALL_TIMEOUT)
            yield data

    try:
        async with asyncio.timeout(_STALL_TIMEOUT) as stall_timeout, aclosing(source.export_disk()) as tar:
            await target.import_disk(counted(tar))
    except TimeoutError:
        raise SandboxFault(f"the disk copy made no progress for {_STALL_TIMEOUT} s. Try again.") from None
    return copied
