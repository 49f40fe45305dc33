"""The data directory. Clients use this module to find the local server, so it must be light and portable.

format        the version of this layout
server.lock   locked by the running server
server.json   the addresses and the cache directory of the most recent server
admin.key     the operator's key, unless the admin_key setting is set
secret.key    the key that encrypts stored secrets, unless the secret_key setting is set
sandlot.db    the SQLite database
tmp/          uploads in progress, and space that is reserved for when the disk is full
local/        the local backend's files: see sandlot.backends.local.layout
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
        self.log = path / "server.log"  # used when the CLI starts the server
        self.tmp = path / "tmp"
        self.reserve = self.tmp / "reserve"
        self._lock_file = path / "server.lock"
        self._server_info_file = path / "server.json"

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Create the directory if needed, and hold its exclusive lock for the duration of the block."""
        try:
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            lock = os.open(self._lock_file, os.O_RDWR | os.O_CREAT, 0o600)
        except OSError as error:
            raise SetupError(f"cannot use {self.path} as the data directory: {error.strerror}.") from None
        try:
            try:
                # Unlike flock, a POSIX lock reports its holder's PID, and child processes do not inherit it.
                fcntl.lockf(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except (BlockingIOError, PermissionError):
                raise SetupError(
                    f"another server (process {self.server_pid()}) is using {self.path}. "
                    "Stop it with `sandlot shutdown`, or give this server a different --data-dir."
                ) from None
            self._check_format()
            shutil.rmtree(self.tmp, ignore_errors=True)  # first, to free space on a full disk
            if earlier := self.read_server_info():  # in a container, this server may reuse the old PID
                self._write_info_file(earlier | {"pid": None, "urls": {}})
            self.tmp.mkdir()
            yield
        finally:
            os.close(lock)

    def server_pid(self) -> int | None:
        """Return the server's PID. The server must not call this: closing the file releases its lock."""
        if sys.platform != "linux":  # the server runs only on Linux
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
        """Return what the most recent server wrote when it was ready: `pid`, `urls` and some settings."""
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
            with self._server_info_file.open(
                "r+"
            ) as file:  # the disk is full, so overwrite the file in place
                file.write(json.dumps(info))
                file.truncate()

    def _check_format(self) -> None:
        file = self.path / "format"
        if not file.exists():
            # The server deletes stale files under these names, so they must not be someone else's.
            if taken := {"tmp", "local", self.database.name} & set(os.listdir(self.path)):
                raise SetupError(
                    f"{self.path} contains {min(taken)}, but is not a Sandlot data directory. "
                    "Choose an empty directory."
                )
            write_durably(file, f"{FORMAT_VERSION}\n")
        if (found := read_text(file).strip()) != str(FORMAT_VERSION):
            raise SetupError(
                f"{self.path} has format {found[:20]!r}, but this Sandlot supports format {FORMAT_VERSION}. "
                "Run the newer Sandlot that wrote it."
            )
