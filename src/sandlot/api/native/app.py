"""The routes, put together."""

from importlib.metadata import version
from typing import Any

from fastapi import FastAPI

from sandlot.api.native import (
    commands,
    credentials,
    events,
    files,
    health,
    images,
    keys,
    lifetimes,
    monitoring,
    network,
    owners,
    ports,
    prometheus,
    quotas,
    runs,
    sandboxes,
    snapshots,
    tasks,
    templates,
    terminals,
    volumes,
    webhooks,
)
from sandlot.api.native.wire import render
from sandlot.api.web.gate import guard
from sandlot.core.service import Core

# A request is matched against them in this order, so the busiest come first.
_PARTS = (
    commands,
    sandboxes,
    files,
    runs,
    terminals,
    lifetimes,
    network,
    ports,
    snapshots,
    volumes,
    tasks,
    templates,
    images,
    credentials,
    owners,
    monitoring,
    events,
    webhooks,
    keys,
    quotas,
    health,
    prometheus,
)


class _Native(FastAPI):
    def openapi(self) -> dict[str, Any]:
        document = super().openapi()
        document["components"]["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}
        document["security"] = [{"key": []}]
        return document


def build(core: Core) -> FastAPI:
    app = _Native(title="Sandlot", version=version("sandlot"), openapi_url=None, redirect_slashes=False)
    for part in _PARTS:
        app.router.routes += part.router.routes
    guard(app, core, render, open_paths=health.PROBES)
    return app
