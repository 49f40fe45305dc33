"""The settings page. Each base class of `Settings` is a section, titled by its docstring."""

import inspect
import json
import re
from collections.abc import Iterator
from enum import Enum
from typing import Annotated, Any, Literal, get_args, get_origin, get_type_hints

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from sandlot.settings import values

from .markdown import Page, link

_INTRODUCTION = """
Each setting is a top-level key in a TOML file, and also an environment variable.
[Configure the server](../guides/configuration.md) shows how to set them.

| Type | Format |
|---|---|
| duration | A number of seconds, or a string such as `500ms`, `90m`, `1h30m` or `30d`. |
| size | A number in the setting's own unit, or a string such as `2GiB`. All units are powers of 1024. |
| CPU count | A number such as `1.5`, or millicores such as `1500m`. |
| list | A TOML array, or one string with commas or spaces between the items. |
| path | `~`, `$NAME` and `${NAME}` are expanded. A relative path starts at the server's working directory. |
| key | At least 8 printable ASCII characters, with no spaces. |
"""

_TYPE_NAMES: list[tuple[Any, str]] = [
    (values.Seconds, "duration"),
    (values.Mebibytes, "size in MiB"),
    (values.Gibibytes, "size in GiB"),
    (values.Percent, "percentage"),
    (values.Cpus, "CPU count"),
    (values.Key, "key"),
]
_BOUNDS = {
    "gt": "more than {}",
    "ge": "at least {}",
    "le": "at most {}",
    "min_length": "length at least {}",
    "max_length": "length at most {}",
}


def render(model: type[BaseModel]) -> Page:
    page = Page("Settings", "src/sandlot/settings")
    page.add(_INTRODUCTION)
    hints = get_type_hints(model, include_extras=True)

    def link_settings(text: str) -> str:
        return re.sub(
            r"`(\w+)`", lambda it: link(it[0], it[1]) if it[1] in model.model_fields else it[0], text
        )

    sections = []
    for group in [*model.__bases__, model]:
        if names := [name for name in inspect.get_annotations(group) if name in model.model_fields]:
            docstring = page.describe(group.__name__, inspect.cleandoc(group.__doc__ or ""))
            title, _, introduction = docstring.partition("\n")
            sections.append((title.removesuffix("."), introduction, names))
    page.add(f"Sections: {', '.join(link(title, title) for title, _, _ in sections)}.")

    for title, introduction, names in sections:
        page.heading(2, title)
        page.add(link_settings(introduction))
        for name in names:
            field, parts = model.model_fields[name], list(_flatten(hints[name]))
            page.heading(3, f"`{name}`")
            page.add(link_settings(page.describe(name, field.description)))
            if field.default_factory and not field.json_schema_extra:  # the result may depend on this machine
                page.problems.append(f"{name} has a computed default, and no default_text")
                continue
            page.add(
                f"- Type: {', '.join([_format_type(parts), *_format_bounds(parts)])}\n"
                f"- Default: {link_settings(_format_default(field, parts))}\n"
                f"- Environment variable: `SANDLOT_{name.upper()}`"
            )
    return page


def _flatten(hint: Any) -> Iterator[Any]:
    """Yield a type, and every type, validator and constraint inside it."""
    yield hint
    if isinstance(hint, FieldInfo):
        yield from hint.metadata
    elif get_origin(hint) is not Literal:
        for argument in get_args(hint):
            yield from _flatten(argument)


def _uses(parts: list[Any], alias: Any) -> bool:
    """`Annotated` flattens nested aliases, so an alias is recognized by its validator."""
    assert get_origin(alias) is Annotated
    return any(part is alias.__metadata__[0] for part in parts)


def _format_type(parts: list[Any]) -> str:
    choices = [f"`{choice}`" for part in parts if get_origin(part) is Literal for choice in get_args(part)]
    enums = [part for part in parts if isinstance(part, type) and issubclass(part, Enum)]
    choices += [f"`{member.value}`" for enum in enums for member in enum]
    if any(get_origin(part) is tuple for part in parts):
        return f"list of {', '.join(choices)}" if choices else "list"
    if choices:
        return f"{', '.join(choices[:-1])} or {choices[-1]}"
    for alias, name in _TYPE_NAMES:
        if _uses(parts, alias):
            return name
    names = {"bool": "boolean", "int": "integer", "float": "number", "Path": "path"}
    return next((names[it.__name__] for it in parts if getattr(it, "__name__", "") in names), "string")


def _format_bounds(parts: list[Any]) -> list[str]:
    bounds = {name: getattr(part, name) for part in parts for name in _BOUNDS if hasattr(part, name)}
    if bounds.get("ge") == 0:  # no setting is negative
        del bounds["ge"]
    return [
        text.format(_format_value(bounds[name], parts)) for name, text in _BOUNDS.items() if name in bounds
    ]


def _format_default(field: FieldInfo, parts: list[Any]) -> str:
    extra = field.json_schema_extra
    if isinstance(extra, dict) and "default_text" in extra:
        return str(extra["default_text"])
    if field.default is None:
        return "not set"
    if isinstance(field.default, tuple):
        return ", ".join(f"`{item}`" for item in field.default) or "empty"
    return f"`{_format_value(field.default, parts)}`"


def _format_value(value: Any, parts: list[Any]) -> str:
    if value and _uses(parts, values.Seconds):
        units = {"d": 86400, "h": 3600, "m": 60}
        unit = next((unit for unit, seconds in units.items() if value % seconds == 0), "s")
        return f"{value / units.get(unit, 1):g}{unit}"
    return value if isinstance(value, str) else json.dumps(value)
