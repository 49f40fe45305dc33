"""Builds the CIAB application from its routes."""

from fastapi import FastAPI

from sandlot.api.common.bodies import StrictRouter
from sandlot.api.common.callers import CoreDep
from sandlot.api.common.middleware import install_middleware
from sandlot.api.vendors.ciab import commands, credentials, files, sandboxes, sessions
from sandlot.api.vendors.ciab.formats import Json, render_error
from sandlot.api.vendors.ciab.tokens import QueryTokenMiddleware
from sandlot.core.service import Core

probes = StrictRouter()


@probes.get("/health")
async def alive() -> Json:
    return {"status": "healthy"}


@probes.get("/ready")
async def ready(core: CoreDep) -> Json:
    core.server.check_host()
    return {"status": "ready"}


def build(core: Core) -> FastAPI:
    app = FastAPI(openapi_url=None, redirect_slashes=False)
    for router in (
        commands.router,
        sandboxes.router,
        files.router,
        sessions.router,
        credentials.router,
        probes,
    ):
        app.router.routes += router.routes
    install_middleware(app, core, render_error, open_paths=("/health", "/ready"))
    app.add_middleware(QueryTokenMiddleware)  # the middleware added last runs first
    return app
