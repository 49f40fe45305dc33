"""Prints tables for people and JSON for scripts. Control characters in untrusted text are escaped."""

import json
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from typing import TYPE_CHECKING, Any, TextIO, TypeVar

if TYPE_CHECKING:
    from pydantic import BaseModel

T = TypeVar("T", bound="BaseModel")

_DUPLICATE_FIELDS = {"annotations", "cpu_milli"}  # aliases of other fields, for another vendor's client


def format_value(value: object) -> str:
    """Format a value on one line, with control characters escaped."""
    match value:
        case None:
            return "-"
        case bool():
            return "yes" if value else "no"
        case float():
            return f"{value:.10g}"
        case datetime():
            return f"{value.astimezone():%Y-%m-%d %H:%M:%S}"
        case dict():
            return ", ".join(f"{format_value(name)}={format_value(each)}" for name, each in value.items())
        case list():
            return ", ".join(map(format_value, value))
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in str(value))


def format_size(count: float) -> str:
    unit = min(max(int(count).bit_length() - 1, 0) // 10, 4)
    return f"{count / 1024**unit:.1f} {'KMGT'[unit - 1]}iB" if unit else f"{count:.0f} B"


def format_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def notice(message: str) -> None:
    """Print a message on stderr, because stdout is for results."""
    if sys.stderr:
        with suppress(OSError):
            print("sandlot:", format_value(message), file=sys.stderr, flush=True)


def sanitize(content: str) -> str:
    """Escape all control characters except newlines and tabs."""
    return "".join(char if char in "\n\t" else format_value(char) for char in content.replace("\r\n", "\n"))


def text(content: str, stream: TextIO | None) -> None:
    if stream:
        print(sanitize(content), end="", file=stream, flush=True)


def line(*values: object) -> None:
    print(*map(format_value, values), flush=True)


def json_line(value: Any) -> None:
    """Print JSON on one line, so that a stream of values can be parsed line by line."""
    print(
        json.dumps(value, default=lambda model: model.model_dump(mode="json", exclude_unset=True)), flush=True
    )


def result(item: "BaseModel", as_json: bool, *summary: object) -> None:
    """Print the item as JSON, or else the summary, or else every field."""
    if as_json:
        json_line(item)
    elif summary:
        line(*summary)
    else:
        rows(list(_flatten(item.model_dump(exclude=_DUPLICATE_FIELDS))))


def _flatten(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, object]]:
    for name, value in values.items():
        if isinstance(value, dict) and value and all(each is None for each in value.values()):
            yield prefix + name, list(value)  # names whose values are secret
        elif isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{name}.")
        elif isinstance(value, list):
            yield from ((prefix + name, each) for each in value)
        elif value not in (None, ""):
            yield prefix + name, value


def table(items: Sequence[T], as_json: bool, **columns: str | Callable[[T], object]) -> None:
    """Print a table. Each column is a field name or a function of the item."""
    if as_json:
        return json_line(items)
    cells = [
        [column(item) if callable(column) else getattr(item, column) for column in columns.values()]
        for item in items
    ]
    return rows(cells, [name.replace("_", " ").upper() for name in columns])


def rows(cells: Sequence[Sequence[object]], headers: Sequence[str] = ()) -> None:
    print("\n".join(format_rows(cells, headers)), flush=True)


def format_rows(cells: Sequence[Sequence[object]], headers: Sequence[str] = ()) -> list[str]:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    grid = Table(*headers, box=None, show_header=bool(headers), pad_edge=False)
    for row in cells:
        grid.add_row(*(Text(format_value(cell)) for cell in row))
    # Wide enough that nothing is truncated or wrapped: a partial id is useless.
    console = Console(width=1 << 20)
    with console.capture() as captured:
        console.print(grid)
    return [each.rstrip() for each in captured.get().splitlines()]
