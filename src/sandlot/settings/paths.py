"""The default directories, and the expansion of paths in settings."""

import os
import re
from pathlib import Path

from sandlot.settings.text import CURLY_QUOTES


def default_data_dir() -> Path:
    return Path(os.environ.get("XDG_DATA_HOME") or "~/.local/share").expanduser() / "sandlot"


def default_cache_dir() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "sandlot"


def expand(text: str) -> Path:
    """Return an absolute path, with `~`, `$NAME` and `${NAME}` expanded. Raises ValueError."""

    def variable(match: re.Match[str]) -> str:
        if not (value := os.environ.get(name := match[1] or match[2])):
            if name != "HOME":
                raise ValueError(f"the path contains ${name}, but that variable is not set")
            return os.path.expanduser("~")  # a system service has no HOME
        return value

    if os.path.isdir(text) and not text.startswith("~"):  # an existing directory may have $ in its name
        return Path(os.path.abspath(text))
    if not (text := text.strip()) or text[0] in f"\"'{CURLY_QUOTES}":
        raise ValueError("the path is empty, or starts with a quote that is part of the value")
    if (text := os.path.expanduser(text)).startswith("~"):
        raise ValueError("the path starts with ~ and an unknown user name. For your home directory, write ~/")
    return Path(os.path.abspath(re.sub(r"\$(?:([A-Za-z_]\w*)|\{(\w+)\})", variable, text)))
