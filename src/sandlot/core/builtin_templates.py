"""The templates that every tenant has. Each is built at its first use, and again when its recipe changes.

An entry's key is its name, and `base` needs none. A tenant's own template of the same name comes first.
"""

from dataclasses import dataclass

from sandlot.model.builds import Recipe
from sandlot.model.identity import Owner

BUILTIN = Owner("@builtin")


@dataclass(frozen=True, slots=True)
class Builtin:
    description: str
    recipe: Recipe
    aliases: tuple[str, ...] = ()


BUILTINS: dict[str, Builtin] = {}


def builtin_name(name: str) -> str | None:
    return next((own for own, entry in BUILTINS.items() if name in (own, *entry.aliases)), None)
