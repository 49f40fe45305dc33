"""From a running machine to a saved one. A checkpoint ends the machine even when it fails, so what would make
it fail is looked for first."""

import asyncio
import os
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import IPv4Address
from pathlib import Path
from typing import Annotated

from pydantic import Field

from sandlot.backends.local.filesystems import closing
from sandlot.backends.local.gvisor import connections, mounts
from sandlot.backends.local.gvisor.connections import Connection
from sandlot.backends.local.gvisor.sentry import Sentry
from sandlot.backends.local.launch import on_own_thread
from sandlot.backends.storage import MemoryNotSaved
from sandlot.model.errors import SandboxFault, SandlotError

_DELETED = " (deleted)"
_Port = Annotated[int, Field(ge=0, le=65535)]


@dataclass(frozen=True, slots=True)
class _Settled:
    connections: list[tuple[_Port, IPv4Address, _Port]]
    deleted: str


async def put_to_sleep(sentry: Sentry) -> None:
    """Raises MemoryNotSaved with the machine as it was. After any other error it has ended."""
    if not sentry.kernel:
        return
    if mounts.has_any(sentry):
        raise _cannot("it has a volume or a host directory mounted. Unmount that")
    _need_no_deleted_file(sentry.kernel)
    paused = sentry.cgroup.is_frozen()
    try:
        await sentry.site.egress.cut(sentry.name)
        await sentry.thaw()
        await _settle(sentry, sentry.kernel)
        sentry.memory.begin(sentry.needs)
    except (OSError, SandlotError) as error:
        with suppress(SandboxFault):  # it may not have got that far
            await asyncio.to_thread(sentry.runsc.order, "resume")
        if paused:
            await sentry.freeze()
        if sentry.policy and sentry.address:
            await sentry.apply_policy(*sentry.policy)
        raise error if isinstance(error, MemoryNotSaved) else _cannot(str(error).rstrip(".")) from None
    sentry.unwatch()
    await asyncio.to_thread(sentry.runsc.checkpoint, sentry.memory.saving, sentry.memory.outcome)
    await finish(sentry)


async def go_on(sentry: Sentry, *, paused: bool) -> None:
    """Wake one that slept only to be copied. No record says that it sleeps, so if it cannot wake it ends."""
    policy = sentry.policy
    if paused:
        sentry.policy = None  # it has no network in the moment that it runs
    try:
        await sentry.thaw()
    except BaseException:
        sentry.lose()
        raise
    if paused:
        await sentry.freeze()
        if policy:
            await sentry.apply_policy(*policy)


async def finish(sentry: Sentry) -> None:
    """After a checkpoint, which an earlier server may have begun."""
    memory = sentry.memory
    sentry.site.egress.unplug(sentry.name)
    try:
        await sentry.halt()
        if not memory.succeeded():
            said = sentry.runsc.complaint()
            raise SandboxFault(f"gVisor could not save the sandbox, so its processes ended: {said}")
        await asyncio.to_thread(memory.keep, sentry.files)
    except BaseException:
        sentry.lose()
        raise


async def _settle(sentry: Sentry, kernel: int) -> None:
    """Returns with its tasks paused, and no connection to the outside left."""
    egress, address = sentry.site.egress, sentry.address

    async def recent() -> set[Connection]:
        if (found := await on_own_thread(lambda: connections.recent(network))) is None:
            raise _cannot("it has made too many connections in the last two minutes. Wait")
        return found

    def end() -> bool:
        return address is not None and connections.end(egress.namespace, IPv4Address(address), known)

    with closing(os.open(f"/proc/{kernel}/ns/net", os.O_RDONLY)) as network:
        ports = sorted({each.port for each in await recent()})
        async with (
            sentry.guest.clock_stopped(),
            sentry.guest.holding("settle", _Settled, ports=ports) as found,
        ):
            if found.deleted:
                raise _cannot(f"a process holds the deleted {found.deleted[:200]}. End that process")
            await asyncio.to_thread(sentry.runsc.order, "pause")
            _need_no_deleted_file(kernel)
            known = await recent() | {
                Connection(port, str(peer), far) for port, peer, far in found.connections
            }
            if known and not await on_own_thread(end):
                raise _cannot("one of its connections would not end. Wait a minute")


def _need_no_deleted_file(kernel: int) -> None:
    """gVisor opens each file again by its name. It holds a descriptor on the host for each that is in use."""
    for descriptor in Path(f"/proc/{kernel}/fd").iterdir():
        with suppress(OSError):
            name = os.readlink(descriptor)
            if name.endswith(_DELETED) and not name.startswith("/memfd:"):
                path = name.removesuffix(_DELETED).removeprefix("/root")
                raise _cannot(f"a process holds the deleted file {path[:200]!a}. End that process")


def _cannot(why: str) -> MemoryNotSaved:
    return MemoryNotSaved(f"the sandbox's memory cannot be saved now: {why}, and try again.")
