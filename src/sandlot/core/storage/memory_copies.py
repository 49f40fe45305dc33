"""Copying a sandbox's memory into a snapshot or fork. A `memory` of None means "if possible"."""

from sandlot.backends.interface import Backend
from sandlot.backends.storage import MemoryNotSaved, needs_gvisor_error
from sandlot.core.sandboxes.lifecycle import wrong_state
from sandlot.model.sandbox import Sandbox, State


def resolve_memory_option(backend: Backend, sandbox: Sandbox, memory: bool | None) -> bool | None:
    """Return `memory` if the sandbox's memory can be copied.

    Otherwise return False, or raise if it is True.
    """
    live = sandbox.state in (State.RUNNING, State.PAUSED)
    if live and backend.saves_memory(sandbox.machine):
        return memory
    if memory:
        raise needs_gvisor_error("copying memory") if live else wrong_state(sandbox, "copy the memory of")
    return False


async def estimate_copy_size(backend: Backend, sandbox: Sandbox, memory: bool | None) -> int:
    usage = await backend.usage(sandbox.machine)
    return usage.disk_bytes + (0 if memory is False else usage.memory_bytes)


async def copy_sandbox(
    backend: Backend, sandbox: Sandbox, name: str, memory: bool | None, uses: int | None = None
) -> tuple[int, bool]:
    """Copy a sandbox. Return the copy's size in bytes, and whether it includes the memory."""
    if memory is not False:
        try:
            return await backend.snapshots.take_with_memory(sandbox.machine, name, uses=uses), True
        except MemoryNotSaved:
            if memory:
                raise
    return await backend.snapshots.take(sandbox.machine, name, uses=uses), False
