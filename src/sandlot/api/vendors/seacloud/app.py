"""Builds the SeaCloud application from its routes."""

from fastapi import FastAPI, Request

from sandlot.api.common.middleware import RoutePaths, install_middleware
from sandlot.api.vendors.seacloud import logs, metrics, previews, sandboxes, summary, volumes
from sandlot.api.vendors.seacloud.formats import render_error
from sandlot.api.vendors.seacloud.runtime import runtime
from sandlot.core.service import Core
from sandlot.model.errors import Unsupported

# Maps the path prefix of each unsupported route to its alternative.
_UNSUPPORTED_ROUTES = {
    "templates": "/v1/templates, whose names work as templateID",
    "events": "/v1/events and /v1/webhooks",
    "teams": "/v1/usage",
    "admin": "/v1/pools",
}


async def _reject_unsupported(request: Request) -> None:
    name = request.scope["route"].name
    raise Unsupported(
        f"SeaCloud's /{name} routes are not served. Use Sandlot's own {_UNSUPPORTED_ROUTES[name]}."
    )


def build(core: Core) -> FastAPI:
    app = FastAPI(openapi_url=None, redirect_slashes=False)
    open_routes = (
        runtime.router.routes + previews.router.routes
    )  # these need a token or a public port, not a key
    app.router.routes += open_routes
    for module in metrics, sandboxes, logs, summary, volumes:  # /sandboxes/metrics before /sandboxes/{id}
        app.router.routes += module.router.routes
    for name in _UNSUPPORTED_ROUTES:
        app.add_api_route(f"/{name}{{rest:path}}", _reject_unsupported, methods=previews.METHODS, name=name)
    install_middleware(app, core, render_error, RoutePaths(open_routes))
    return app
