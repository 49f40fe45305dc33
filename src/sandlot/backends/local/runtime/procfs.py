"""The server's part in showing a sandbox its own values in /proc. See also `agent/procfs.py`."""

import fcntl
import functools
import os
import platform
import re
import threading
import time
from contextlib import suppress
from pathlib import Path

from sandlot.backends.local import syscalls as sys

AGENT_SERVED_FILES = "meminfo", "stat"  # the agent inherits them in this order

# In nanoseconds. It is not 0, because runc fails if its first process starts in the first clock tick:
# it takes a start time of 0 to mean that the container already exists.
_INITIAL_UPTIME = 10**9
_CLONE_NEWTIME = 0x80
# Earlier kernels refuse posix_spawn to a thread whose children are to be in another time namespace.
_CAN_SPAWN_IN_TIME_NAMESPACE = tuple(map(int, re.findall(r"\d+", platform.release())[:2])) >= (6, 2)


def create_served_file(name: str, owner: int) -> int:
    """Create and open a served file in the working directory. Only its owner can lease it."""
    with open(name, "x+b", buffering=0) as file:
        os.fchmod(file.fileno(), 0o444)
        os.fchown(file.fileno(), owner, owner)
        if name == "meminfo":
            file.write(sys.read_kernel_file("/proc/meminfo"))
        return fcntl.fcntl(file, fcntl.F_DUPFD_CLOEXEC, 10)  # above the descriptors passed to the runtime


def cpuinfo(cpus: list[int]) -> str:
    """Return the host's /proc/cpuinfo with only these processors."""
    numbers = ((re.match(r"processor\s*: (\d+)$", it, re.MULTILINE), it) for it in _cpuinfo_blocks())
    return "".join(f"{block}\n\n" for number, block in numbers if not number or int(number[1]) in cpus)


@functools.cache
def _cpuinfo_blocks() -> list[str]:
    return Path("/proc/cpuinfo").read_text().strip("\n").split("\n\n")


def reset_uptime() -> None:
    """Start uptime at one second for this thread's children, with a time namespace.

    Unlike a file mounted over /proc/uptime, this keeps start times in `ps` correct.
    """
    if not _CAN_SPAWN_IN_TIME_NAMESPACE:
        return
    with suppress(OSError):  # the host allows no time namespace, so the sandbox shows the host's uptime
        sys.unshare(_CLONE_NEWTIME)
        seconds, nanoseconds = divmod(
            _INITIAL_UPTIME - time.clock_gettime_ns(time.CLOCK_BOOTTIME) + _own_boottime_offset(), 10**9
        )
        offsets = Path(f"/proc/{threading.get_native_id()}/timens_offsets")
        offsets.write_text(f"{time.CLOCK_BOOTTIME} {seconds} {nanoseconds}")


@functools.cache
def _own_boottime_offset() -> int:
    """Return the server's own offset in nanoseconds. New offsets are relative to the host's clock."""
    seconds, nanoseconds = map(int, Path("/proc/self/timens_offsets").read_text().split()[-2:])
    return seconds * 10**9 + nanoseconds
