"""The data directory. Clients look here for the local server, so it imports little, and on any system.

format        the version of this layout
server.lock   locked by the one server that runs on it
server.json   where the latest server listens, and the cache that it used
admin.key     the operator's key, unless a setting gives one
secret.key    what stored secrets are sealed with, unless a setting gives it
sandlot.db    the records
tmp/          uploads on their way into a sandbox, and room that is held back for a full disk
local/        the local backend's: see sandlot.backends.local.layout
"""

import errno
import json
import os
import shutil
import struct
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sandlot.model.errors import SetupError
from sandlot.settings.durable import write_durably
from sandlot.settings.text import read_text

FORMAT_VERSION = 1

if sys.platform == "linux":
    import fcntl

_FLOCK = struct.Struct("hhqqi4x")  # type, whence, start, length, pid


class DataDir:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.database = path / "sandlot.db"
        self.admin_key = path / "admin.key"
        self.secret_key = path / "secret.key"
        self.log = path / "server.log"  # of a server that the CLI started
        self.tmp = path / "tmp"
        self.reserve = self.tmp / "reserve"
        self._lock_file = path / "server.lock"
        self._server_info_file = path / "server.json"

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Make it if need be, and be its only server for the block."""
        try:
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            lock = os.open(self._lock_file, os.O_RDWR | os.O_CREAT, 0o600)
        except OSError as error:
            raise SetupError(f"cannot use {self.path} as the data directory: {error.strerror}.") from None
        try:
            try:
                # Unlike flock's, this lock names its holder, and no child process can inherit it.
                fcntl.lockf(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except (BlockingIOError, PermissionError):
                raise SetupError(
                    f"another server (process {self.server_pid()}) is using {self.path}. "
                    "End it with `sandlot shutdown`, or give this one a --data-dir of its own."
                ) from None
            self._check_format()
            shutil.rmtree(self.tmp, ignore_errors=True)  # first: on a full disk, this makes room to start
            if (
                earlier := self.read_server_info()
            ):  # in a container, this server may well have that one's process id
                self._write_info_file(earlier | {"pid": None, "urls": {}})
            self.tmp.mkdir()
            yield
        finally:
            os.close(lock)

    def server_pid(self) -> int | None:
        """Of the server that runs on it. Not for that server to ask: closing the file would drop its lock."""
        if sys.platform != "linux":  # no server runs elsewhere
            return None
        try:
            with open(self._lock_file, "rb") as lock:
                answer = fcntl.fcntl(lock, fcntl.F_GETLK, _FLOCK.pack(fcntl.F_WRLCK, os.SEEK_SET, 0, 0, 0))
        except (FileNotFoundError, NotADirectoryError):
            return None
        kind, *_, pid = _FLOCK.unpack(answer)
        return None if kind == fcntl.F_UNLCK else int(pid)

    def write_server_info(self, **fields: Any) -> None:
        self._write_info_file({"pid": os.getpid(), **fields})

    def read_server_info(self) -> dict[str, Any]:
        """What the latest server said once it was ready: its `pid`, `urls` and some of its settings."""
        try:
            return dict(json.loads(self._server_info_file.read_text()))
        except (FileNotFoundError, NotADirectoryError, ValueError):
            return {}

    def read_or_create_key(self, file: Path, make: Callable[[], str]) -> str:
        if not file.exists():
            write_durably(file, make() + "\n")
        return read_text(file).strip()

    def _write_info_file(self, info: dict[str, Any]) -> None:
        try:
            write_durably(self._server_info_file, json.dumps(info))
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT) or not self._server_info_file.exists():
                raise
            with self._server_info_file.open("r+") as file:  # in the block that it has
                file.write(json.dumps(info))
                file.truncate()

    def _check_format(self) -> None:
        file = self.path / "format"
        if not file.exists():
            # The server erases what it takes for its own leftovers, so it moves in with no one else.
            if taken := {"tmp", "local", self.database.name} & set(os.listdir(self.path)):
                raise SetupError(
                    f"{self.path} holds {min(taken)}, but is no Sandlot data directory. Choose an empty one."
                )
            write_durably(file, f"{FORMAT_VERSION}\n")
        if (found := read_text(file).strip()) != str(FORMAT_VERSION):
            raise SetupError(
                f"{self.path} is of format {found[:20]!r}, and this Sandlot knows format {FORMAT_VERSION}. "
                "Run the newer Sandlot that wrote it."
            )
