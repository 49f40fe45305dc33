"""The routes, put together."""

from fastapi import FastAPI

from sandlot.api.ciab import commands, credentials, files, sandboxes, sessions
from sandlot.api.ciab.tokens import TokenAsHeader
from sandlot.api.ciab.wire import Json, render
from sandlot.api.web.bodies import StrictRouter
from sandlot.api.web.callers import TheCore
from sandlot.api.web.gate import guard
from sandlot.core.service import Core

probes = StrictRouter()


@probes.get("/health")
async def alive() -> Json:
    return {"status": "healthy"}


@probes.get("/ready")
async def ready(core: TheCore) -> Json:
    core.admission.check_host()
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
    guard(app, core, render, open_paths=("/health", "/ready"))
    app.add_middleware(TokenAsHeader)  # the last added is the first to run
    return app
