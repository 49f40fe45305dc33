"""Finding the server on this machine, and its key, through its data directory."""

import json
import os
import struct
import sys
import tomllib
from pathlib import Path

from sandlot.model.errors import SetupError
from sandlot.sdk.errors import InvalidRequest, Unauthorized
from sandlot.settings.paths import default_data_dir
from sandlot.settings.text import read_text

_FLOCK = struct.Struct("hhqqi4x")  # type, whence, start, length, pid


class LocalServer:
    def __init__(self) -> None:
        chosen = _setting("data_dir")
        self.data_dir = Path(os.path.abspath(os.path.expanduser(chosen or default_data_dir())))

    def url(self) -> str | None:
        """Only while it runs: what an ended server announced may be another program's port by now."""
        try:
            notice = json.loads((self.data_dir / "server.json").read_bytes())
            if notice["pid"] != self._lock_holder():
                return None
        except (OSError, ValueError):
            return None
        url: str | None = notice["urls"].get("") or notice["urls"].get("native")
        return url

    def key(self) -> str:
        try:
            return _setting("admin_key") or read_text(self.data_dir / "admin.key").strip()
        except SetupError as error:
            raise Unauthorized(f"{error}. Set SANDLOT_API_KEY to a key of this server.") from None

    def _lock_holder(self) -> int | None:
        if sys.platform != "linux":  # no server runs elsewhere
            return None
        import fcntl

        with open(self.data_dir / "server.lock", "rb") as lock:
            kind, *_, pid = _FLOCK.unpack(
                fcntl.fcntl(lock, fcntl.F_GETLK, _FLOCK.pack(fcntl.F_WRLCK, 0, 0, 0, 0))
            )
        return None if kind == fcntl.F_UNLCK else int(pid)


def _setting(name: str) -> str:
    """As the server would read it."""
    value, file = os.environ.get(f"SANDLOT_{name.upper()}", "").strip(), os.environ.get("SANDLOT_CONFIG")
    if value or not file:
        return value
    try:
        return str(tomllib.loads(read_text(Path(file))).get(name, ""))
    except (SetupError, tomllib.TOMLDecodeError) as error:
        raise InvalidRequest(
            f"SANDLOT_CONFIG names {file}, which is no TOML file to read: {error}."
        ) from None
