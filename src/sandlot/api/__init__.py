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
    prefix: str  # its paths on a port that it shares start with this
    strip_prefix: bool = False  # its own documents do not show the prefix
    root_paths: tuple[str, ...] = ()  # the paths outside its prefix that are its own too


def discover() -> dict[str, Api]:
    packages = {
        found.name: importlib.import_module(f"{parent}.{found.name}")
        for parent in (__name__, f"{__name__}.vendors")
        for found in pkgutil.iter_modules(importlib.import_module(parent).__path__)
        if found.ispkg
    }
    return {name: package.API for name, package in sorted(packages.items()) if hasattr(package, "API")}
