"""Variables from `--env-file` and `--env`."""

import io
import os
import re
from collections.abc import Iterator
from pathlib import Path

from sandlot.cli.errors import CliError
from sandlot.settings.text import CURLY_QUOTES, lookalike_hint, read_text

_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_.-]*")
# A value in curly quotes, or one that runs into the byte-order mark of an appended file
_MISTYPED = re.compile(rf"^\s*[{CURLY_QUOTES}]|\ufeff")


def collect_env(files: list[Path] | None, options: list[str] | None, flag: str = "--env") -> dict[str, str]:
    """Merge the variables. Later values win, and options win over files."""
    env = {name: value for file in files or () for name, value in read_env_file(file)}
    for option in options or ():
        name, equals, value = option.partition("=")
        if not equals and name not in os.environ:
            raise CliError(
                f"{flag} {name}: no such variable is set here. Set it, or write {flag} NAME=value."
            )
        env[name] = value if equals else os.environ[name]
    return env


def read_env_file(file: Path) -> Iterator[tuple[str, str]]:
    """Yield the variables. `$` is literal and bare names are rejected, so no file reads our environment."""
    from dotenv.parser import parse_stream

    for entry in parse_stream(io.StringIO(read_text(file))):
        text = entry.original.string  # includes preceding blank lines, and may contain a secret
        name, _, value = text.partition("=")
        is_valid = entry.key and _NAME.fullmatch(entry.key) and not _MISTYPED.search(value)
        if is_valid and entry.key and entry.value is not None:
            yield entry.key, entry.value
        elif entry.error or entry.key:
            line = entry.original.line + text.count("\n", 0, len(text) - len(text.lstrip()))
            hint = lookalike_hint(name + "".join(_MISTYPED.findall(value)))
            advice = f"write it as NAME=value, and close any quote that it opens. {hint}"
            raise CliError(f"{file}, line {line}: {advice.rstrip()}")
