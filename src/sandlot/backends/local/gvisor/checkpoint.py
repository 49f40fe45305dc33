"""Checkpoints a running machine.

A checkpoint ends the machine even when it fails, so the known causes of failure are checked first.
"""

import asyncio
import os
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import IPv4Address
from pathlib import Path
from typing import Annotated

from pydantic import Field

from sandlot.backends.local.disks.filesystems import closing_fd
from sandlot.backends.local.gvisor import connections, mounts
from sandlot.backends.local.gvisor.connections import Connection
from sandlot.backends.local.gvisor.container import GvisorContainer
from sandlot.backends.local.runtime.launch import run_in_new_thread
from sandlot.backends.storage import MemoryNotSaved
from sandlot.model.errors import SandboxFault, SandlotError

_DELETED = " (deleted)"
_Port = Annotated[int, Field(ge=0, le=65535)]


@dataclass(frozen=True, slots=True)
class _QuiesceReply:
    connections: list[tuple[_Port, IPv4Address, _Port]]
    deleted: str


async def hibernate(container: GvisorContainer) -> None:
    """Checkpoint the machine. After MemoryNotSaved it is unchanged; after other errors it has exited."""
    if not container.kernel_pid:
        return
    if mounts.has_mounts(container):
        raise _not_saved_error("it has a volume or a host directory mounted. Unmount that")
    _check_no_deleted_files(container.kernel_pid)
    paused = container.cgroup.is_frozen()
    try:
        await container.services.egress.block_traffic(container.name)
        await container.thaw()
        await _quiesce(container, container.kernel_pid)
        container.memory.begin_checkpoint(container.requirements)
    except (OSError, SandlotError) as error:
        with suppress(SandboxFault):  # it may not have been paused yet
            await asyncio.to_thread(container.runsc.run_command, "resume")
        if paused:
            await container.freeze()
        if container.policy and container.address:
            await container.apply_policy(*container.policy)
        raise (
            error if isinstance(error, MemoryNotSaved) else _not_saved_error(str(error).rstrip("."))
        ) from None
    container.unwatch_exit()
    await asyncio.to_thread(
        container.runsc.checkpoint, container.memory.saving, container.memory.exit_code_file
    )
    await finish_checkpoint(container)


async def resume_after_copy(container: GvisorContainer, *, paused: bool) -> None:
    """Restore a machine after a memory copy. It is not recorded as hibernated, so a failure ends it."""
    policy = container.policy
    if paused:
        container.policy = None  # no network access while it briefly runs
    try:
        await container.thaw()
    except BaseException:
        container.mark_exited()
        raise
    if paused:
        await container.freeze()
        if policy:
            await container.apply_policy(*policy)


async def finish_checkpoint(container: GvisorContainer) -> None:
    """Commit a checkpoint, which a previous server may have started."""
    memory = container.memory
    container.services.egress.detach_network(container.name)
    try:
        await container.kill_processes()
        if not memory.checkpoint_succeeded():
            output = container.runsc.log_tail()
            raise SandboxFault(f"gVisor could not save the sandbox, so its processes ended: {output}")
        await asyncio.to_thread(memory.commit, container.files)
    except BaseException:
        container.mark_exited()
        raise


async def _quiesce(container: GvisorContainer, kernel_pid: int) -> None:
    """Pause the machine's tasks and close all of its external connections."""
    egress, address = container.services.egress, container.address

    async def recent() -> set[Connection]:
        if (found := await run_in_new_thread(lambda: connections.recent_connections(network))) is None:
            raise _not_saved_error("it has made too many connections in the last two minutes. Wait")
        return found

    def reset_known() -> bool:
        return address is not None and connections.reset_connections(
            egress.namespace, IPv4Address(address), known
        )

    with closing_fd(os.open(f"/proc/{kernel_pid}/ns/net", os.O_RDONLY)) as network:
        ports = sorted({each.port for each in await recent()})
        async with (
            container.guest.timeouts_paused(),
            container.guest.open_request("settle", _QuiesceReply, ports=ports) as found,
        ):
            if found.deleted:
                raise _not_saved_error(f"a process holds the deleted {found.deleted[:200]}. End that process")
            await asyncio.to_thread(container.runsc.run_command, "pause")
            _check_no_deleted_files(kernel_pid)
            known = await recent() | {
                Connection(port, str(peer), peer_port) for port, peer, peer_port in found.connections
            }
            if known and not await run_in_new_thread(reset_known):
                raise _not_saved_error("one of its connections could not be closed. Wait a minute")


def _check_no_deleted_files(kernel_pid: int) -> None:
    """Raise if a deleted file is in use, because a restore reopens files by name.

    gVisor holds a host descriptor for each file in use.
    """
    for descriptor in Path(f"/proc/{kernel_pid}/fd").iterdir():
        with suppress(OSError):
            name = os.readlink(descriptor)
            if name.endswith(_DELETED) and not name.startswith("/memfd:"):
                path = name.removesuffix(_DELETED).removeprefix("/root")
                raise _not_saved_error(f"a process holds the deleted file {path[:200]!a}. End that process")


def _not_saved_error(reason: str) -> MemoryNotSaved:
    return MemoryNotSaved(f"the sandbox's memory cannot be saved now: {reason}, and try again.")
