"""What a sandbox's commands are given, and where they listen."""

from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.native.formats import SandboxRefDep, make_router
from sandlot.core.exec import variables
from sandlot.core.monitoring import listening_ports
from sandlot.model.monitoring import Listener

router = make_router("runtime", "/v1/sandboxes/{id}")


@router.patch("/env", status_code=204)
async def change_env(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, env: dict[str, str]) -> None:
    """Add or replace variables. What already runs keeps its own."""
    await variables.update_environment(core.records, caller, ref, env)


@router.get("/listeners")
async def list_listeners(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> list[Listener]:
    """The TCP ports on which something listens."""
    return await listening_ports.list_listeners(core.access, caller, ref)
