"""Builds the native API from the `router` of each module in this package."""

import importlib
import json
import os
import pkgutil
from importlib.metadata import version
from typing import Any

from fastapi import FastAPI
from starlette.types import Receive, Scope, Send

from sandlot.api.common.fast_routes import FastRoutes
from sandlot.api.common.middleware import install_middleware
from sandlot.api.native import health
from sandlot.api.native.formats import render_error
from sandlot.api.native.fractional_numbers import CellaClientMiddleware
from sandlot.core.service import Core

_HOT_MODULES = ["commands", "sandboxes", "files"]  # listed first, because routes are matched in order
_FAST_ROUTES = {"run", "create_sandbox", "get_sandbox", "start_sandbox", "resume_sandbox", "pause_sandbox"}
# Pydantic adds the module path to a schema's name when two classes have the same name. Generated clients
# depend on these names, so a class that has moved keeps its released name.
_SCHEMA_ALIASES = {"sandlot__core__quotas__usage_summary__Step": "sandlot__core__tenancy__summary__Step"}


class _NativeApp(FastAPI):
    fast_routes: FastRoutes

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await (self.fast_routes.find(scope) or super().__call__)(scope, receive, send)

    def openapi(self) -> dict[str, Any]:
        text = json.dumps(super().openapi())
        for generated, released in _SCHEMA_ALIASES.items():
            text = text.replace(generated, released)
        document: dict[str, Any] = json.loads(text)
        document["components"]["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}
        document["security"] = [{"key": []}]
        return document


def build(core: Core) -> FastAPI:
    app = _NativeApp(title="Sandlot", version=version("sandlot"), openapi_url=None, redirect_slashes=False)
    names = [each.name for each in pkgutil.iter_modules([os.path.dirname(__file__)])]
    for name in dict.fromkeys(_HOT_MODULES + names):
        if router := getattr(importlib.import_module(f"{__package__}.{name}"), "router", None):
            app.router.routes += router.routes
    app.add_middleware(CellaClientMiddleware)
    install_middleware(app, core, render_error, open_paths=health.PROBE_PATHS)
    app.fast_routes = FastRoutes(app, _FAST_ROUTES)
    return app
