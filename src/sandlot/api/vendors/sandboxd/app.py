"""Builds the sandboxd application: its routes, health probes and unsupported routes."""

from fastapi import APIRouter, FastAPI
from fastapi.responses import PlainTextResponse

from sandlot.api.common.callers import CoreDep
from sandlot.api.common.middleware import install_middleware
from sandlot.api.vendors.sandboxd import commands, files, legacy, sandboxes, snapshots, tasks
from sandlot.api.vendors.sandboxd.errors import ApiVersionMiddleware, LegacyStatusMiddleware, render_error
from sandlot.core.service import Core
from sandlot.model.errors import Unsupported

router = APIRouter()


@router.get("/healthz")
async def alive() -> PlainTextResponse:
    return PlainTextResponse("ok")


@router.get("/readyz")
async def ready(core: CoreDep) -> PlainTextResponse:
    core.check_ready()
    return PlainTextResponse("ready")


@router.get("/metrics")
async def metrics() -> None:
    raise Unsupported("metrics are not served here. Read /metrics of the server's main port.")


@router.get("/preview-auth")
async def preview_auth() -> None:
    raise Unsupported("preview-auth is not served. Use the sandbox's preview URL, which holds its token.")


def build(core: Core) -> FastAPI:
    app = FastAPI(openapi_url=None, redirect_slashes=False)
    for module in commands, legacy, sandboxes, files, tasks, snapshots:
        app.router.routes += module.router.routes
    app.router.routes += router.routes
    app.add_middleware(LegacyStatusMiddleware)
    install_middleware(app, core, render_error, open_paths=("/healthz", "/readyz"))
    app.add_middleware(ApiVersionMiddleware)  # the middleware added last runs first
    return app
