"""The systemd unit of a server."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from string import Template

NAME = "sandlot.service"


def unit_path(*, user: bool) -> Path:
    if user:
        return Path(os.environ.get("XDG_CONFIG_HOME") or "~/.config").expanduser() / "systemd/user" / NAME
    return Path("/etc/systemd/system", NAME)


def render(argv: Sequence[str], *, user: bool, environment: Mapping[str, str] | None = None) -> str:
    """Render the unit. With `user`, it is for a non-root account's service manager."""
    program, *arguments = argv
    extra = [f"Environment={_quoted(f'{name}={value}')}" for name, value in (environment or {}).items()]
    # Without User=, a system service has no HOME, where the mirrors' settings are.
    extra += [] if user else ["User=root"]
    filled = Template(Path(__file__).with_name(NAME).read_text()).substitute(
        # systemd expands variables in the arguments, and nowhere else.
        command=" ".join(map(_quoted, [program, *(word.replace("$", "$$") for word in arguments)])),
        extra="\n".join(extra),
        target="default.target" if user else "multi-user.target",
    )
    return filled.replace("\n\nRestart=", "\nRestart=")


def _quoted(word: str) -> str:
    if re.fullmatch(r"[\w/.:=+-]+", word, re.ASCII):
        return word
    escaped = re.sub(r'[\x00-\x1f\x7f"\\]', lambda match: f"\\x{ord(match[0]):02x}", word)
    return f'"{escaped.replace("%", "%%")}"'
