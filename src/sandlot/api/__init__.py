"""The APIs. Each is a package here with an `API`, and translates a wire format to calls on the core.

`web` holds what they share.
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
    names = [each.name for each in pkgutil.iter_modules(__path__) if each.ispkg]
    packages = {name: importlib.import_module(f"{__name__}.{name}") for name in names}
    return {name: package.API for name, package in packages.items() if hasattr(package, "API")}
