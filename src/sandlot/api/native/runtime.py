"""What a sandbox's commands are given, and where they listen."""

from sandlot.api.native.wire import TheSandbox, routes
from sandlot.api.web.callers import TheCaller, TheCore
from sandlot.core.inside import sockets, variables

router = routes("runtime", "/v1/sandboxes/{id}")


@router.patch("/env", status_code=204)
async def change_env(core: TheCore, caller: TheCaller, ref: TheSandbox, env: dict[str, str]) -> None:
    """Add or replace variables. What already runs keeps its own."""
    await variables.change(core.records, caller, ref, env)


@router.get("/listeners")
async def list_listeners(core: TheCore, caller: TheCaller, ref: TheSandbox) -> list[sockets.Listener]:
    """The TCP ports on which something listens."""
    return await sockets.listening(core.access, caller, ref)
