"""Starts the local server in the background."""

import json
import os
import subprocess
import sys
import time
from contextlib import suppress
from typing import IO

from sandlot.cli import printing, server
from sandlot.cli.errors import CliError
from sandlot.sdk.local import LocalServer
from sandlot.settings.data_dir import DataDir

_POLL_INTERVAL = 0.02  # seconds
_MAX_LOG = 16 << 20  # bytes; a larger log is rotated at start
_ERROR_PREFIX = "sandlot: "  # starts the last line of a server that failed to start


def ensure_server() -> None:
    local = LocalServer()
    if local.url():
        return
    if sys.platform != "linux":
        raise CliError(
            "the server runs only on Linux. Set SANDLOT_URL and SANDLOT_API_KEY to use one elsewhere."
        )
    import fcntl

    data = DataDir(local.data_dir)
    server.require_ownership(data.path)
    data.path.mkdir(mode=0o700, parents=True, exist_ok=True)
    with open(data.path / "start.lock", "ab", opener=_private_opener) as start_lock:
        # Held until the new server has the directory's own lock, so that two commands start one server.
        fcntl.flock(start_lock, fcntl.LOCK_EX)
        if local.url():
            return
        starting = data.server_pid() is not None
        if not starting and data.log.exists() and data.log.stat().st_size > _MAX_LOG:
            data.log.replace(f"{data.log}.1")
        with open(data.log, "ab", opener=_private_opener) as sink, open(data.log, "rb") as log:
            log.seek(0, os.SEEK_END)
            printing.notice(
                f"{'waiting for' if starting else 'starting'} a server, with its data in {data.path}"
            )
            process = None if starting else _spawn(data, sink)
            fcntl.flock(start_lock, fcntl.LOCK_UN)
            url = _wait_until_ready(local, data, log, process)
    printing.notice(f"the server runs in the background on {url}; `sandlot shutdown` ends it")


def _private_opener(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)


def _spawn(data: DataDir, log: IO[bytes]) -> "subprocess.Popen[bytes]":
    process = subprocess.Popen(
        # -P stops a file in the caller's directory from shadowing a server module.
        [sys.executable, "-P", "-m", "sandlot", "serve", "--in-background", "--data-dir", data.path],
        env={name: value for name, value in os.environ.items() if name != "SANDLOT_API_KEY"},
        stdin=subprocess.DEVNULL,
        stdout=log,
        stderr=log,
        start_new_session=True,
    )
    while process.poll() is None and data.server_pid() is None:
        time.sleep(_POLL_INTERVAL)
    return process


def _wait_until_ready(
    local: LocalServer, data: DataDir, log: IO[bytes], process: "subprocess.Popen[bytes] | None"
) -> str:
    """Show the server's log until it is ready, and return its URL."""
    partial, last = b"", "it gave no reason."
    while not (url := local.url()):
        ended = data.server_pid() is None and (process is None or process.poll() is not None)
        *lines, partial = (partial + log.read()).split(b"\n")
        for line in lines:
            if message := _log_message(line):
                printing.notice(message)
            elif line.strip():
                last = line.decode(errors="replace").removeprefix(_ERROR_PREFIX)
        if ended:
            raise CliError(f"the server did not start: {last} Its log is {data.log}.")
        if data.server_pid() == 0 or (data.read_server_info().get("pid") or -1) == data.server_pid():
            if url := local.url():
                break
            raise CliError(f"the server of {data.path} offers no native API here. Set SANDLOT_URL.")
        time.sleep(_POLL_INTERVAL)
    return url


def _log_message(line: bytes) -> str | None:
    with suppress(ValueError, KeyError, TypeError):
        entry = json.loads(line)
        if not entry["logger"].startswith("sandlot.server") or entry["level"] != "info":
            return str(entry["message"])
    return None
