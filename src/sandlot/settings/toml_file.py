"""Parses TOML, and adds hints about common mistakes to syntax errors."""

import re
import tomllib
from typing import Any

from sandlot.model.errors import SetupError
from sandlot.settings.text import lookalike_hint


def parse(name: str, text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise SetupError(f"{name} is not valid TOML: {error}. {_syntax_hint(text, error)}") from None


def _syntax_hint(text: str, error: tomllib.TOMLDecodeError) -> str:
    place = re.search(r"at line (\d+)", str(error))  # Python 3.11 gives the place only in the message
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    if re.search(r'"[^"]*\\', line):
        return "In double quotes a backslash starts an escape. Use single quotes, or forward slashes."
    return lookalike_hint(line) or 'Write lines like key = "text" or key = 5. Text must be in quotes.'
