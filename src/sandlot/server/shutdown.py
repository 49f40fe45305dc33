"""Shuts down a server from another process."""

import os
import select
import signal
import time
from pathlib import Path
from typing import Any

from sandlot.model.errors import SetupError
from sandlot.settings import portable_python
from sandlot.settings.data_dir import DataDir

portable_python.install_fallbacks()

STOP_SANDBOXES_SIGNAL = signal.SIGUSR1

_TIMEOUT = 600  # seconds


def shut_down(data_dir: Path, stop_sandboxes: bool) -> bool:
    """Wait for the server to exit, and return whether one was running.

    With `stop_sandboxes`, the sandboxes are stopped even if no server was running.
    """
    data = DataDir(data_dir)
    try:
        ended = _terminate_server(data, STOP_SANDBOXES_SIGNAL if stop_sandboxes else signal.SIGTERM)
    except PermissionError:
        raise SetupError(f"the server of {data_dir} is another user's. Run this as that user.") from None
    if stop_sandboxes and not ended and data.database.exists():
        # Imported late, because these imports take longer than the rest of the command.
        from sandlot.server import serve
        from sandlot.settings.load import load

        latest: dict[str, Any] = {
            name: data.read_server_info().get(name) for name in ("cache_dir", "base_image")
        }
        serve.stop_sandboxes(load(data_dir=data_dir, log_level="warning", **latest))
    return ended


def _terminate_server(data: DataDir, number: int) -> bool:
    deadline = time.monotonic() + _TIMEOUT
    # A server that is still starting may not have its signal handlers yet.
    while (
        (pid := data.server_pid())
        and data.read_server_info().get("pid") != pid
        and time.monotonic() < deadline
    ):
        time.sleep(0.05)
    if pid is None:
        return False
    if pid == 0:
        raise SetupError(f"the server of {data.path} runs in another container. Run this there.")
    try:
        process = os.pidfd_open(pid)
    except ProcessLookupError:
        return False
    try:
        if data.server_pid() != pid:  # make sure that the pidfd is not for a process that reused the pid
            return False
        signal.pidfd_send_signal(process, number)
        if not select.select([process], [], [], _TIMEOUT)[0]:
            raise SetupError(f"the server (process {pid}) has not ended in {_TIMEOUT} s. See its log.")
    finally:
        os.close(process)
    return True
