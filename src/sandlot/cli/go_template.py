"""The commonly used subset of Docker's `--format`: text with {{.Field}} and {{json .Field}}."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

import typer

from sandlot.cli import printing
from sandlot.model.errors import suggest

_ACTION = re.compile(r"\{\{\s*(.*?)\s*\}\}")
_FIELD = re.compile(r"(json\s+)?(\.|(?:\.\w+)+)")


def print_each(template: str, items: Sequence[Mapping[str, Any]]) -> None:
    """Print one line per item. With the prefix `table`, tabs separate aligned columns with headings."""
    template = "{{json .}}" if template == "json" else template.replace("\\t", "\t").replace("\\n", "\n")
    if not template.startswith("table "):
        for item in items:
            print(printing.sanitize(_render(template, item)), flush=True)
        return
    columns = template.removeprefix("table ").split("\t")
    headers = [_ACTION.sub(lambda action: action[1].rpartition(".")[2].upper(), each) for each in columns]
    printing.rows([[_render(column, item) for column in columns] for item in items], headers)


def _render(template: str, item: Mapping[str, Any]) -> str:
    def evaluate(action: re.Match[str]) -> str:
        if not (match := _FIELD.fullmatch(action[1])):
            advice = "only {{.Field}} and {{json .Field}} are supported. For more, use --json and jq"
            raise typer.BadParameter(advice, param_hint="--format")
        value: Any = item
        for name in filter(None, match[2].split(".")):
            known = value if isinstance(value, Mapping) else {}
            if name not in known:
                message = f"there is no field {name!r}. {suggest(name, known)}"
                raise typer.BadParameter(message, param_hint="--format")
            value = known[name]
        return value if isinstance(value, str) and not match[1] else json.dumps(value)

    return _ACTION.sub(evaluate, template)
