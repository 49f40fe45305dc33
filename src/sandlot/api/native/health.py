"""Health checks, warm pool status and the OpenAPI document."""

from typing import Any

from fastapi import Request
from pydantic import BaseModel

from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.native.formats import make_router
from sandlot.model.pools import PoolStatus

PROBE_PATHS = ("/healthz", "/readyz")

router = make_router("server", prefix="")


class Health(BaseModel):
    status: str


@router.get("/healthz", openapi_extra={"security": []})
async def alive() -> Health:
    """Check that the server is running."""
    return Health(status="ok")


@router.get("/readyz", openapi_extra={"security": []})
async def ready(core: CoreDep) -> Health:
    """Check that the server can create sandboxes. If not, return 503 with the reason."""
    core.check_ready()
    return Health(status="ready")


@router.get("/v1/pools")
async def list_pools(core: CoreDep, caller: CallerDep) -> list[PoolStatus]:
    """List the warm pools, with the reason if a pool is not filling. Operator only."""
    core.server.require_leader()
    return core.pools.list_statuses(caller)


@router.get("/openapi.json", include_in_schema=False)
@router.get("/v1/openapi.json")
async def describe(request: Request) -> dict[str, Any]:
    """Get this OpenAPI document."""
    document: dict[str, Any] = request.app.openapi()
    return document
