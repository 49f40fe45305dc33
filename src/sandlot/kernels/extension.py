"""Loaded into ipykernel at startup. Adds result formats and per-run environment variables."""

from __future__ import annotations

import datetime
import enum
import math
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from IPython import get_ipython  # type: ignore[import-not-found]

_MAX_VALUES = 200_000
_MAX_DEPTH = 32

_saved_env: dict[str, str | None] = {}


def set_env(env: dict[str, str]) -> None:
    _saved_env.update({name: os.environ.get(name) for name in env})
    os.environ.update(env)


def restore_env() -> None:
    while _saved_env:
        name, value = _saved_env.popitem()
        os.environ.pop(name, None)
        os.environ.update({} if value is None else {name: value})


def _raise_type_error(value: object) -> str:
    raise TypeError


def _to_jsonable(root: object, fallback: Callable[[object], str]) -> Any:
    """Convert a value to JSON types. Raise if it is too large or too deep."""
    remaining, numpy, pandas = _MAX_VALUES, sys.modules.get("numpy"), sys.modules.get("pandas")

    def convert(value: Any, depth: int) -> Any:
        nonlocal remaining
        if (remaining := remaining - 1) < 0 or depth > _MAX_DEPTH:
            raise OverflowError
        if numpy and isinstance(value, (numpy.generic, numpy.ndarray)) and value.size <= remaining:
            value = value.tolist()
        if isinstance(value, enum.Enum):
            value = value.value
        if value is None or (pandas and (value is pandas.NA or value is pandas.NaT)):
            return None
        if isinstance(value, float):
            return value if math.isfinite(value) else None
        if isinstance(value, str) or (isinstance(value, int) and value.bit_length() <= 64):
            return value
        if isinstance(value, dict):
            return {str(key): convert(each, depth + 1) for key, each in value.items()}
        if isinstance(value, (list, tuple)):
            return [convert(each, depth + 1) for each in value]
        return value.isoformat() if isinstance(value, (datetime.date, datetime.time)) else fallback(value)

    return convert(root, 0)


def _extra_formats(value: Any) -> dict[str, Any]:
    """Return additional formats for a value. A library that is not imported yet cannot have created it."""
    pandas, figures = sys.modules.get("pandas"), sys.modules.get("matplotlib.figure")
    if pandas and isinstance(value, pandas.DataFrame) and value.size <= _MAX_VALUES:
        columns = {name: column.tolist() for name, column in value.items()}
        return {"application/vnd.sandlot.data+json": _to_jsonable(columns, str)}
    if figures and isinstance(value, figures.Figure):
        from e2b_charts import chart_figure_to_dict  # type: ignore[import-not-found]

        return {"application/vnd.sandlot.chart+json": _to_jsonable(chart_figure_to_dict(value), str)}
    return (
        {"application/json": _to_jsonable(value, _raise_type_error)}
        if isinstance(value, (list, dict))
        else {}
    )


def _format(value: Any, *arguments: Any, **options: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    formats, metadata = _original_format(value, *arguments, **options)
    with suppress(Exception):  # the usual formats are enough
        formats = formats and {**_extra_formats(value), **formats}
    return formats, metadata


get_ipython().ask_exit = sys.exit  # by default, exit() would end the kernel during a later run
_formatter = get_ipython().display_formatter
_original_format, _formatter.format = _formatter.format, _format
