"""Hiding the kernel's wait before a process may enter a cgroup.

After a quiet spell, the first move between cgroups waits out an RCU grace period, some 10 ms, and those that
follow it closely do not. So while a machine's disk is mounted and its runtime starts, a thread here moves
itself to the cgroup that it is in, which changes nothing and takes that wait.
"""

import threading
import time
from contextlib import suppress

_INTERVAL = 0.005  # seconds: within a grace period
_WARM_DURATION = 0.03  # by which the runtime has made its own move


class CgroupPrewarmer:
    def __init__(self, members: str) -> None:
        """`members` is the file that lists the threads of the server's own cgroup."""
        self._threads_file = members
        self._until = 0.0
        self._requested = threading.Event()
        self._thread: threading.Thread | None = None

    def prewarm(self) -> None:
        self._until = time.monotonic() + _WARM_DURATION
        self._requested.set()
        if not self._thread:
            self._thread = threading.Thread(target=self._keep_warm, name="usher", daemon=True)
            self._thread.start()

    def close(self) -> None:
        self._until = -1
        self._requested.set()

    def _keep_warm(self) -> None:
        own = b"%d" % threading.get_native_id()
        # An account may be refused, and its starts are then only slower.
        with suppress(OSError), open(self._threads_file, "wb", buffering=0) as members:
            while self._until >= 0:
                self._requested.wait()
                self._requested.clear()
                while time.monotonic() < self._until:
                    members.write(own)
                    time.sleep(_INTERVAL)
