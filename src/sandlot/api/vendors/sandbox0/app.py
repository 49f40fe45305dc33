"""Builds the Sandbox0 application from its routes."""

from fastapi import FastAPI

from sandlot.api.common.bodies import StrictRouter
from sandlot.api.common.callers import CoreDep
from sandlot.api.common.middleware import install_middleware
from sandlot.api.vendors.sandbox0 import (
    contexts,
    files,
    metrics,
    network,
    ports,
    previews,
    rootfs,
    sandboxes,
    services,
    sockets,
    templates,
    usage,
    volumes,
)
from sandlot.api.vendors.sandbox0.errors import ErrorTranslationMiddleware, render_error
from sandlot.api.vendors.sandbox0.formats import Reply, success_reply
from sandlot.core.service import Core

_ROUTE_MODULES = (
    contexts,
    sandboxes,
    files,
    sockets,
    network,
    ports,
    services,
    previews,
    metrics,
    rootfs,
    volumes,
    templates,
    usage,
)

_probes = StrictRouter()


@_probes.get("/healthz")
async def alive(core: CoreDep) -> Reply:
    return success_reply({"status": "healthy", "timestamp": int(core.now())})


@_probes.get("/readyz")
async def ready(core: CoreDep) -> Reply:
    core.check_ready()
    return success_reply({"status": "ready", "timestamp": int(core.now())})


def build(core: Core) -> FastAPI:
    app = FastAPI(openapi_url=None, redirect_slashes=False)
    for part in _ROUTE_MODULES:
        app.router.routes += part.router.routes
    app.router.routes += _probes.routes
    app.add_middleware(ErrorTranslationMiddleware)
    install_middleware(app, core, render_error, open_paths=("/healthz", "/readyz"))
    return app
