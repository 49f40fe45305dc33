"""Builds the E2B application from the routers of this package's modules.

A module's `router` requires the API key. Each route of an `open_router` checks another credential instead.
"""

import importlib
import os
import pkgutil

from fastapi import FastAPI

from sandlot.api.common.middleware import RoutePaths, install_middleware
from sandlot.api.vendors.e2b.formats import render_error, retry_headers
from sandlot.core.service import Core

_HOT_MODULES = ["runtime", "sandboxes"]  # first, because routes are matched in order


def _precedence(path: str) -> int:
    """Sort key that keeps a path with a parameter from shadowing a literal path."""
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
