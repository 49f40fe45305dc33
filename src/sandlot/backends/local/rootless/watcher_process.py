"""Starts and supervises the watcher's process."""

import asyncio
import logging
import os
import signal
import sys
from contextlib import suppress

from sandlot.backends.local import processes
from sandlot.backends.local.layout import Layout

log = logging.getLogger(__name__)


class WatcherProcess:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._pid_file, self._log = layout.root / "watcher.pid", layout.root / "watcher.log"

    def start(self) -> None:
        """Start the watcher, replacing a previous server's. All of its important state is on disk."""
        if earlier := processes.find_helper_pid(self._layout.root, "watcher"):
            processes.kill(earlier, processes.start_identity(earlier))
        self._stdin_reader, self._stdin_writer = os.pipe()
        self._spawn()
        self._supervisor = asyncio.create_task(self._supervise())

    async def close(self, *, needed: bool) -> None:
        self._supervisor.cancel()
        await asyncio.wait([self._supervisor])
        if not needed:
            with suppress(ProcessLookupError):
                signal.pidfd_send_signal(self._pidfd, signal.SIGKILL)
            await self._wait_for_exit()
            self._pid_file.unlink(missing_ok=True)
        for fd in self._pidfd, self._stdin_reader, self._stdin_writer:
            os.close(fd)

    def _spawn(self) -> None:
        module = f"{__package__}.watcher"
        argv = [sys.executable, "-P", "-m", module, str(self._layout.root), self._layout.identity]
        env = {name: value for name, value in os.environ.items() if not name.startswith("SANDLOT_")}
        files = [
            (os.POSIX_SPAWN_DUP2, self._stdin_reader, 0),
            (os.POSIX_SPAWN_OPEN, 1, str(self._log), os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600),
            (os.POSIX_SPAWN_DUP2, 1, 2),
        ]
        pid = os.posix_spawn(argv[0], argv, env, file_actions=files, setsid=True, setsigmask=())
        self._pidfd = os.pidfd_open(pid)
        with suppress(OSError):  # the watcher is needed most when the disk is full
            self._pid_file.write_text(str(pid))

    async def _supervise(self) -> None:
        while True:
            await self._wait_for_exit()
            ended = self._pidfd
            try:
                output = self._log.read_text(errors="replace").strip()[-2000:]
                log.warning("the watcher of limits ended, and is being replaced. %s", output)
                self._spawn()
                os.close(ended)
            except OSError as error:
                log.error("could not start the watcher, so some limits are not enforced: %s", error)
            await asyncio.sleep(1)

    async def _wait_for_exit(self) -> None:
        loop, ended = asyncio.get_running_loop(), asyncio.Event()
        loop.add_reader(self._pidfd, ended.set)
        try:
            await ended.wait()
        finally:
            loop.remove_reader(self._pidfd)
        with suppress(ChildProcessError):
            os.waitid(os.P_PIDFD, self._pidfd, os.WEXITED)
