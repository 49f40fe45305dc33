"""The templates that every tenant has. Each is built at its first use, and again when its recipe changes.

Each module here declares some as `TEMPLATES`, by name; `base` needs no entry. A tenant's own template of the
same name comes first.
"""

import importlib
import pkgutil
from dataclasses import dataclass

from sandlot.model.builds import Recipe
from sandlot.model.identity import Owner

BUILTIN = Owner("@builtin")


@dataclass(frozen=True, slots=True)
class Builtin:
    description: str
    recipe: Recipe
    aliases: tuple[str, ...] = ()


BUILTINS: dict[str, Builtin] = {
    name: entry
    for module in pkgutil.iter_modules(__path__)
    for name, entry in importlib.import_module(f"{__name__}.{module.name}").TEMPLATES.items()
}


def builtin_name(name: str) -> str | None:
    return next((own for own, entry in BUILTINS.items() if name in (own, *entry.aliases)), None)
