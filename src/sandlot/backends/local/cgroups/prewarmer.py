"""Hides the kernel's delay in moving a process into a cgroup.

After an idle period, the first move between cgroups waits for an RCU grace period (about 10 ms). Moves soon
after it do not. So while a machine starts, a thread moves itself into its current cgroup. That changes
nothing, but absorbs the delay.
"""

import threading
import time
from contextlib import suppress

_INTERVAL = 0.005  # seconds; shorter than a grace period
_WARM_DURATION = 0.03  # seconds; the runtime has joined its cgroup by then


class CgroupPrewarmer:
    def __init__(self, threads_file: str) -> None:
        """`members` is the file that lists the threads of the server's own cgroup."""
        self._threads_file = threads_file
        self._until = 0.0
        self._requested = threading.Event()
        self._thread: threading.Thread | None = None

    def prewarm(self) -> None:
        self._until = time.monotonic() + _WARM_DURATION
        self._requested.set()
        if not self._thread:
            self._thread = threading.Thread(target=self._keep_warm, name="cgroup-prewarmer", daemon=True)
            self._thread.start()

    def close(self) -> None:
        self._until = -1
        self._requested.set()

    def _keep_warm(self) -> None:
        thread_id = b"%d" % threading.get_native_id()
        # A non-root user may be refused, which only makes starts slower.
        with suppress(OSError), open(self._threads_file, "wb", buffering=0) as threads_file:
            while self._until >= 0:
                self._requested.wait()
                self._requested.clear()
                while time.monotonic() < self._until:
                    threads_file.write(thread_id)
                    time.sleep(_INTERVAL)
