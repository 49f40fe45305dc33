"""Converts callers' arguments to JSON values, and suggests the right name for a wrong argument."""

import inspect
import numbers
import os
from collections.abc import Callable, Iterable, Mapping
from datetime import datetime, timedelta
from decimal import Decimal
from enum import Enum
from functools import wraps
from pathlib import PurePath
from typing import Any, ParamSpec, TypeVar
from uuid import UUID

from sandlot.model.suggestions import nearest_field
from sandlot.sdk.errors import InvalidRequest

P = ParamSpec("P")
T = TypeVar("T")

Duration = float | timedelta
"""A `timedelta`, or a number. A number is in seconds unless the argument's name ends in another unit."""
RemotePath = str | os.PathLike[str]
"""A path in a sandbox or volume."""
Argument = str | bytes | os.PathLike[str] | float
"""A program argument or variable value: text, UTF-8 bytes, a path or a number."""
Environment = Mapping[str, Argument]
"""Environment variables, by name."""

_UNITS = {"seconds": 1, "minutes": 60, "hours": 3600, "ms": 0.001, "ttl": 1, "timeout": 1}
_TEXT_FIELDS = {"argv", "args", "main", "env", "labels", "variables", "build_args", "run", "start"}
_OPAQUE_FIELDS = {"input"}  # the caller's own JSON


def to_json_fields(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Convert each value to JSON types. This consumes iterators, so keep the result to reuse it."""
    return {
        name: value if name in _OPAQUE_FIELDS else _to_json(name, value) for name, value in fields.items()
    }


def _to_json(field: str, value: Any) -> Any:
    match value:
        case Enum():
            return _to_json(field, value.value)
        case None | str() | bool() | int() | float():
            return value
        case PurePath():
            return value.as_posix()  # a sandbox is Linux, whatever the caller's system is
        case os.PathLike():
            return _to_json(field, os.fspath(value))
        case bytes() | bytearray() | memoryview():
            return os.fsdecode(bytes(value))  # invalid UTF-8 is rejected when the request is sent
        case UUID():
            return str(value)
        case numbers.Integral():
            return int(value)
        case numbers.Real() | Decimal():
            return float(value)
        case timedelta() if unit := _UNITS.get(field.rpartition("_")[2]):
            return value.total_seconds() / unit
        case datetime():
            return value.timestamp()
        case Mapping() if field in _TEXT_FIELDS:
            return {_to_text(field, name): _to_text(field, each) for name, each in value.items()}
        case Mapping():
            return to_json_fields({_to_text(field, name): each for name, each in value.items()})
        case Iterable():
            return [(_to_text if field in _TEXT_FIELDS else _to_json)(field, each) for each in value]
    raise InvalidRequest(f"{field} cannot be a {type(value).__name__}.", details={"field": field})


def _to_text(field: str, value: Any) -> Any:
    """Convert a number to text. Booleans and None have no standard text form, so the server rejects them."""
    value = _to_json(field, value)
    return str(value) if isinstance(value, int | float) and not isinstance(value, bool) else value


def seconds(duration: Duration | None) -> float | None:
    return duration.total_seconds() if isinstance(duration, timedelta) else duration


def with_argument_hints(function: Callable[P, T]) -> Callable[P, T]:
    """Add "did you mean" to the TypeError for an unknown keyword argument."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return function(*args, **kwargs)
        except TypeError as error:
            if error.__traceback__ and not error.__traceback__.tb_next:  # raised by argument binding
                names = set(inspect.signature(function).parameters) - {"self", "options"}
                for wrong in kwargs.keys() - names:
                    if suggestion := nearest_field(wrong, names - kwargs.keys()):
                        raise TypeError(f"{error}. For {wrong!r}, did you mean {suggestion!r}?") from None
            raise

    return call
