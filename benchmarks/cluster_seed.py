"""Fills a namespace with sandboxes that appear to be running, in a cluster that has no node."""

import asyncio
import secrets
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

from sandlot.kubernetes.backend import manifests
from sandlot.kubernetes.backend.disk import Disk
from sandlot.kubernetes.client import claims
from sandlot.kubernetes.client.cluster import Cluster
from sandlot.kubernetes.client.objects import POD, PVC, Object, name_of
from sandlot.kubernetes.store.store import KubernetesStore
from sandlot.model import ids
from sandlot.model.events import Event
from sandlot.model.identity import Owner
from sandlot.model.sandbox import Image, Limits, Sandbox, Spec, State, Tier, Timers
from sandlot.settings.schema import Settings

TENANT = Owner("bench")
_DIGEST = "sha256:" + "5a" * 32
_IMAGE = Image(_DIGEST, env={"PATH": "/usr/local/bin:/usr/bin:/bin", "LANG": "C.UTF-8"})
_LIMITS = Limits(2, 2048, 1024)
_DISK_MB = 5120
_MAX_CONCURRENT = 16


@asynccontextmanager
async def _store(settings: Settings) -> AsyncIterator[tuple[Cluster, KubernetesStore]]:
    async with AsyncExitStack() as stack:
        stack.push_async_callback((cluster := Cluster(settings)).close)
        stack.push_async_callback((store := KubernetesStore(cluster, settings)).close)
        await store.open()
        yield cluster, store


async def add_sandboxes(settings: Settings, admin_kubeconfig: Path, count: int) -> list[Sandbox]:
    """Create sandboxes, each with the backend's real PVC and Pod, as if claimed from a warm pool."""
    semaphore = asyncio.Semaphore(_MAX_CONCURRENT)
    async with _store(settings.model_copy(update={"kubeconfig": admin_kubeconfig})) as (cluster, store):

        async def add(number: int) -> Sandbox:
            async with semaphore:
                sandbox, disk = _sandbox(number), Disk.from_image(_IMAGE, _DISK_MB)
                claim = claims.manifest(sandbox.machine, _DISK_MB, settings)
                claim["metadata"]["labels"][claims.SPARE] = "true"
                claim = await cluster.create(PVC, claim)
                pod = await cluster.create(POD, manifests.sandbox_pod(settings, claim, disk, _LIMITS, None))
                await cluster.patch(POD, name_of(pod), {"status": _running_status(pod)}, subresource="status")
                annotations = disk.to_annotation() | {manifests.BOOT_ID: manifests.boot_id_of(pod)}
                await cluster.patch(PVC, name_of(claim), {"metadata": {"annotations": annotations}})
                steps = ("sandbox.created", State.CREATING), ("sandbox.started", State.RUNNING)
                await store.save(sandbox, [_event(sandbox, *step, reason="request") for step in steps])
                return sandbox

        return await asyncio.gather(*map(add, range(count)))


async def add_events(settings: Settings, sandboxes: list[Sandbox], count: int) -> None:
    async with _store(settings) as (_, store):
        for start in range(0, count, 64):
            chosen = (sandboxes[number % len(sandboxes)] for number in range(start, start + 64))
            await store.append(
                [_event(it, "sandbox.exec", None, command_id=secrets.token_hex(16)) for it in chosen]
            )


def _sandbox(number: int) -> Sandbox:
    now, env, labels = time.time(), {"TOKEN": secrets.token_hex(20)}, {"job": str(number)}
    spec = Spec("base", _IMAGE, Tier.EPHEMERAL, _DISK_MB, _LIMITS, "user", "/workspace", env, labels, False)
    timers = Timers(hard_ttl_seconds=86400, hard_deadline=now + 86400)
    return Sandbox(
        *(ids.new_id(), f"box-{number}", TENANT, secrets.token_hex(8), spec, State.RUNNING, timers),
        *(now, now, now),
        started_at=now,
        running_since=now,
        due_at=timers.hard_deadline,
    )


def _event(sandbox: Sandbox, type: str, state: State | None, **data: str) -> Event:
    return Event(type, time.time(), TENANT, TENANT.principal, sandbox.id, state, data)


def _running_status(pod: Object) -> Object:
    """Return a Pod status with the fields that a kubelet writes."""
    now = pod["metadata"]["creationTimestamp"]

    def container(spec: Object, state: Object) -> Object:
        image_ids = {
            "imageID": f"localhost/sandlot/base@{_DIGEST}",
            "containerID": f"containerd://{secrets.token_hex(32)}",
        }
        return {
            "name": spec["name"],
            "image": spec["image"],
            "ready": True,
            "restartCount": 0,
            "state": state,
        } | image_ids

    terminated = {"terminated": {"exitCode": 0, "reason": "Completed", "startedAt": now, "finishedAt": now}}
    conditions = "Initialized", "Ready", "ContainersReady", "PodScheduled"
    return {
        "phase": "Running",
        "hostIP": "127.0.0.1",
        "podIP": "127.0.0.1",
        "startTime": now,
        "conditions": [{"type": type, "status": "True", "lastTransitionTime": now} for type in conditions],
        "initContainerStatuses": [container(each, terminated) for each in pod["spec"]["initContainers"]],
        "containerStatuses": [container(pod["spec"]["containers"][0], {"running": {"startedAt": now}})],
    }
