"""The routes, put together from each module here.

A module's `router` needs the API key. Its `open_router` does not: each route there checks another credential.
"""

import importlib
import os
import pkgutil

from fastapi import FastAPI

from sandlot.api.common.middleware import RoutePaths, install_middleware
from sandlot.api.vendors.e2b.formats import render_error, retry_headers
from sandlot.core.service import Core

_HOT_MODULES = ["runtime", "sandboxes"]  # a request is matched against the routes in turn


def _precedence(path: str) -> int:
    """A path with a parameter must not hide one with a fixed word in its place."""
    if path == "/sandboxes/metrics":
        return -1
    return 1 if ":path}" in path else 0


def build(core: Core) -> FastAPI:
    app = FastAPI(openapi_url=None, redirect_slashes=False)
    names = [each.name for each in pkgutil.iter_modules([os.path.dirname(__file__)])]
    open_routes = []
    for name in dict.fromkeys(_HOT_MODULES + names):
        module = importlib.import_module(f"{__package__}.{name}")
        if router := getattr(module, "open_router", None):
            open_routes += router.routes
            app.router.routes += router.routes
        if router := getattr(module, "router", None):
            app.router.routes += router.routes
    app.router.routes.sort(key=lambda route: _precedence(getattr(route, "path", "")))
    install_middleware(app, core, render_error, RoutePaths(open_routes), retry_headers)
    return app
