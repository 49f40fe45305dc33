"""The routes, put together from each module here.

A module's `router` needs the API key. Its `open_router` does not: each route there checks another credential.
"""

import importlib
import os
import pkgutil

from fastapi import FastAPI

from sandlot.api.e2b.wire import advise, render
from sandlot.api.web.gate import PathsOf, guard
from sandlot.core.service import Core

_BUSIEST = ["runtime", "sandboxes"]  # a request is matched against the routes in turn


def _precedence(path: str) -> int:
    """A path with a parameter must not hide one with a fixed word in its place."""
    if path == "/sandboxes/metrics":
        return -1
    return 1 if ":path}" in path else 0


def build(core: Core) -> FastAPI:
    app = FastAPI(openapi_url=None, redirect_slashes=False)
    names = [each.name for each in pkgutil.iter_modules([os.path.dirname(__file__)])]
    open_routes = []
    for name in dict.fromkeys(_BUSIEST + names):
        module = importlib.import_module(f"{__package__}.{name}")
        if router := getattr(module, "open_router", None):
            open_routes += router.routes
            app.router.routes += router.routes
        if router := getattr(module, "router", None):
            app.router.routes += router.routes
    app.router.routes.sort(key=lambda route: _precedence(getattr(route, "path", "")))
    guard(app, core, render, PathsOf(open_routes), advise)
    return app
