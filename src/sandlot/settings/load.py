"""Loads the settings. Flags override environment variables, which override the TOML file."""

import difflib
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from sandlot.model.errors import SetupError, suggest
from sandlot.settings import toml_file
from sandlot.settings.schema import Settings
from sandlot.settings.text import lookalike_hint, read_text

_VARIABLES = {f"SANDLOT_{key.upper()}": key for key in Settings.model_fields}
_NOT_SETTINGS = ("SANDLOT_URL", "SANDLOT_API_KEY", "SANDLOT_CONFIG", "SANDLOT_TEST_KUBECONFIG")
_SUGGESTED_NAMES = {"api_key": "admin_key", **dict.fromkeys(("port", "host", "bind", "address"), "listen")}
_TYPE_HINTS = {
    **dict.fromkeys(("bool_parsing", "bool_type"), "write true or false"),
    **dict.fromkeys(("int_parsing", "int_type", "int_from_float"), "write a whole number"),
    **dict.fromkeys(("float_parsing", "float_type"), "write a number"),
    "string_type": "write text, in quotes",
    "tuple_type": 'write text in quotes, or a list such as ["a", "b"]',
}


def load(file: Path | None = None, environ: Mapping[str, str] = os.environ, **flags: Any) -> Settings:
    """Load and validate the settings. `file` defaults to SANDLOT_CONFIG. Flags that are None are ignored."""
    values: dict[str, Any] = {}
    origins: dict[str, str] = {}

    if file is None and environ.get("SANDLOT_CONFIG"):
        file = Path(os.path.expanduser(environ["SANDLOT_CONFIG"].strip()))
    if file is not None:
        text = read_text(file)
        values = toml_file.parse(str(file), text)
        origins = {key: f"{file}, line {_find_line_number(key, text)}" for key in values}

    for variable, value in environ.items():
        if variable in _VARIABLES:
            if value.strip():
                values[_VARIABLES[variable]], origins[_VARIABLES[variable]] = value.strip(), variable
        # Reject only likely typos. Other software, such as Kubernetes, also sets SANDLOT_* variables.
        elif variable.startswith("SANDLOT_") and variable not in _NOT_SETTINGS:
            key = variable.removeprefix("SANDLOT_").lower()
            if near := difflib.get_close_matches(key, Settings.model_fields, n=1, cutoff=0.8):
                raise SetupError(f"{variable} is not a setting. Did you mean SANDLOT_{near[0].upper()}?")

    for key, value in flags.items():
        if value is not None:
            values[key], origins[key] = value, f"--{key.replace('_', '-')}"

    for key in values.keys() & {"listen", "preview_listen"}:
        values[key] = _add_default_host(values[key])

    try:
        return Settings(**values)
    except ValidationError as error:
        raise SetupError("\n".join(_format_error(dict(each), origins) for each in error.errors())) from None


def _add_default_host(addresses: Any) -> Any:
    """Add 127.0.0.1 to each address that is only a port."""
    if isinstance(addresses, list | tuple):
        return [_add_default_host(each) for each in addresses]
    if isinstance(addresses, str | int) and not isinstance(addresses, bool):
        return re.sub(r"(?<![^\s,])(?=[0-9]+(?:[\s,=]|$))", "127.0.0.1:", str(addresses))
    return addresses


def _format_error(problem: dict[str, Any], origins: dict[str, str]) -> str:
    message = problem["msg"].removeprefix("Value error, ")
    if not problem["loc"]:
        return str(message)
    key = str(problem["loc"][0])
    if problem["type"] == "extra_forbidden" and len(problem["loc"]) == 1:
        tables = (
            " Settings go at the top level, not in a [table]." if isinstance(problem["input"], dict) else ""
        )
        name = key.lower().removeprefix("sandlot_")
        hint = suggest(_SUGGESTED_NAMES.get(name, name), Settings.model_fields)
        return f"{origins[key]}: {key!r} is not a setting.{tables} {hint}"
    if isinstance(problem["input"], str) and (hint := lookalike_hint(problem["input"])):
        message = hint.replace("The line", "the value")
    elif problem["type"] in _TYPE_HINTS:
        message = _TYPE_HINTS[problem["type"]]
    elif problem["type"] == "literal_error":
        message = suggest(str(problem["input"]), re.findall("'(.*?)'", problem["ctx"]["expected"]))
    return f"{origins[key]}: {'.'.join(map(str, problem['loc']))}: {message}"


def _find_line_number(key: str, text: str) -> int:
    match = re.search(rf"""^[ \t]*\[*[ \t]*["']?{re.escape(key)}["']?[ \t]*[=.\]]""", text, re.MULTILINE)
    return text.count("\n", 0, match.start()) + 1 if match else 1
