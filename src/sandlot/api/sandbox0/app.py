"""The routes, put together."""

from fastapi import FastAPI

from sandlot.api.sandbox0 import (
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
from sandlot.api.sandbox0.errors import Restating, render
from sandlot.api.sandbox0.wire import Reply, done
from sandlot.api.web.bodies import StrictRouter
from sandlot.api.web.callers import TheCore
from sandlot.api.web.gate import guard
from sandlot.core.service import Core

_PARTS = (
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
async def alive(core: TheCore) -> Reply:
    return done({"status": "healthy", "timestamp": int(core.context.now())})


@_probes.get("/readyz")
async def ready(core: TheCore) -> Reply:
    core.check_ready()
    return done({"status": "ready", "timestamp": int(core.context.now())})


def build(core: Core) -> FastAPI:
    app = FastAPI(openapi_url=None, redirect_slashes=False)
    for part in _PARTS:
        app.router.routes += part.router.routes
    app.router.routes += _probes.routes
    app.add_middleware(Restating)
    guard(app, core, render, open_paths=("/healthz", "/readyz"))
    return app
