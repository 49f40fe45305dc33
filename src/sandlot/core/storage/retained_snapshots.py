"""Snapshots that were taken to start other sandboxes from, and so outlast the purge of their source."""

from sandlot.core.records import SandboxRecords
from sandlot.core.sandboxes.lifecycle import Lifecycle
from sandlot.core.storage.snapshots import Snapshots
from sandlot.model.identity import Caller
from sandlot.model.sandbox import Sandbox, SandboxRef


async def purge_keeping_labeled_snapshots(
    records: SandboxRecords,
    lifecycle: Lifecycle,
    snapshots: Snapshots,
    caller: Caller,
    ref: SandboxRef,
    label: tuple[str, str],
) -> int:
    """As `Owners.purge`, but the snapshots that have the label stay. Returns the bytes freed."""

    async def erase(sandbox: Sandbox) -> int:
        to_delete = [it for it in await snapshots.find(caller, sandbox.id) if label not in it.labels.items()]
        for snapshot in to_delete:  # first, so that a retry after a failure still finds the sandbox
            await snapshots.delete(caller, snapshot.id)
        return sum(it.size_bytes for it in to_delete) + await lifecycle.delete(sandbox, caller.name, "purge")

    return await records.change_as_caller(caller, ref, erase, detached=True, urgent=True)
