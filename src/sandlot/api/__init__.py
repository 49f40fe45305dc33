"""The APIs. Each translates a wire format to calls on the core.

An API is a package with an `API` attribute, here or in `vendors`. `common` holds what they share.
"""

import importlib
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass

from fastapi import FastAPI

from sandlot.core.service import Core


@dataclass(frozen=True, slots=True)
class Api:
    build: Callable[[Core], FastAPI]
    prefix: str  # the path prefix of this API on a shared port
    strip_prefix: bool = False  # true if the API's own specification has no such prefix
    root_paths: tuple[str, ...] = ()  # paths outside the prefix that this API also serves


def discover() -> dict[str, Api]:
    packages = {
        found.name: importlib.import_module(f"{parent}.{found.name}")
        for parent in (__name__, f"{__name__}.vendors")
        for found in pkgutil.iter_modules(importlib.import_module(parent).__path__)
        if found.ispkg
    }
    return {name: package.API for name, package in sorted(packages.items()) if hasattr(package, "API")}
