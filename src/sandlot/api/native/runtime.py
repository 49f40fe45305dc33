"""What a sandbox's commands are given, and where they listen."""

from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.native.formats import SandboxRefDep, make_router
from sandlot.model.monitoring import Listener

router = make_router("runtime", "/v1/sandboxes/{id}")


@router.patch("/env", status_code=204)
async def change_env(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, env: dict[str, str]) -> None:
    """Add or replace variables. What already runs keeps its own."""
    await core.sandboxes.update_environment(caller, ref, env)


@router.get("/listeners")
async def list_listeners(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> list[Listener]:
    """The TCP ports on which something listens."""
    return await core.probes.listening_ports(caller, ref)
