"""A sandbox's environment variables and listening ports."""

from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.native.formats import SandboxRefDep, make_router
from sandlot.model.monitoring import Listener

router = make_router("runtime", "/v1/sandboxes/{id}")


@router.patch("/env", status_code=204)
async def change_env(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, env: dict[str, str]) -> None:
    """Add or replace environment variables. Running processes are not affected."""
    await core.sandboxes.update_environment(caller, ref, env)


@router.get("/listeners")
async def list_listeners(core: CoreDep, caller: CallerDep, ref: SandboxRefDep) -> list[Listener]:
    """List a sandbox's listening TCP ports."""
    return await core.probes.listening_ports(caller, ref)
