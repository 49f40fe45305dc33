"""Whether a snapshot or a fork has its source's processes. A `memory` of None is wherever it can."""

from sandlot.backends.interface import Backend
from sandlot.backends.storage import MemoryNotSaved, needs_gvisor_error
from sandlot.core.sandboxes.lifecycle import wrong_state
from sandlot.model.sandbox import Sandbox, State


def resolve_memory_option(backend: Backend, sandbox: Sandbox, memory: bool | None) -> bool | None:
    """What was asked for, or False where there is nothing to try."""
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
    """Returns the bytes that it takes, and whether it has the processes."""
    if memory is not False:
        try:
            return await backend.snapshots.take_with_memory(sandbox.machine, name, uses=uses), True
        except MemoryNotSaved:
            if memory:
                raise
    return await backend.snapshots.take(sandbox.machine, name, uses=uses), False
