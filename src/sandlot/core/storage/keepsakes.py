"""Snapshots that were taken to start other sandboxes from, and so outlast the purge of their source."""

from sandlot.core.lifetimes.lifecycle import Lifecycle
from sandlot.core.records import Records, Ref
from sandlot.core.storage.snapshots import Snapshots
from sandlot.model.identity import Caller
from sandlot.model.sandbox import Sandbox


async def purge_sparing(
    records: Records,
    lifecycle: Lifecycle,
    snapshots: Snapshots,
    caller: Caller,
    ref: Ref,
    label: tuple[str, str],
) -> int:
    """As `Owners.purge`, but the snapshots that have the label stay. Returns the bytes freed."""

    async def erase(sandbox: Sandbox) -> int:
        doomed = [it for it in await snapshots.find(caller, sandbox.id) if label not in it.labels.items()]
        for snapshot in doomed:  # first, so that a retry after a failure still finds the sandbox
            await snapshots.delete(caller, snapshot.id)
        return sum(it.size_bytes for it in doomed) + await lifecycle.delete(sandbox, caller.name, "purge")

    return await records.change_for(caller, ref, erase, detached=True, urgent=True)
