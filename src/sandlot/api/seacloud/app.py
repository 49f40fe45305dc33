"""The routes, put together."""

from fastapi import FastAPI, Request

from sandlot.api.seacloud import logs, metrics, previews, sandboxes, summary, volumes
from sandlot.api.seacloud.runtime import runtime
from sandlot.api.seacloud.wire import render
from sandlot.api.web.gate import PathsOf, guard
from sandlot.core.service import Core
from sandlot.model.errors import Unsupported

# By the start of their paths, with what to use in their place.
_LEFT_OUT = {
    "templates": "/v1/templates, whose names work as templateID",
    "events": "/v1/events and /v1/webhooks",
    "teams": "/v1/usage",
    "admin": "/v1/pools",
}


async def _left_out(request: Request) -> None:
    name = request.scope["route"].name
    raise Unsupported(f"SeaCloud's /{name} routes are not served. Use Sandlot's own {_LEFT_OUT[name]}.")


def build(core: Core) -> FastAPI:
    app = FastAPI(openapi_url=None, redirect_slashes=False)
    open_routes = runtime.router.routes + previews.router.routes  # a token, or a public port, lets these in
    app.router.routes += open_routes
    for module in metrics, sandboxes, logs, summary, volumes:  # /sandboxes/metrics before /sandboxes/{id}
        app.router.routes += module.router.routes
    for name in _LEFT_OUT:
        app.add_api_route(f"/{name}{{rest:path}}", _left_out, methods=previews.METHODS, name=name)
    guard(app, core, render, PathsOf(open_routes))
    return app
