"""The OCI runtime's program, as a sealed copy in memory.

So that no sandbox can write to it (CVE-2019-5736), runc makes such a copy of itself at every start, or a
read-only mount, and starts over from that. One that finds itself sealed already goes straight on.
"""

import fcntl
import os
import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from sandlot.backends.local import id_maps

_SEALS = fcntl.F_SEAL_SEAL | fcntl.F_SEAL_SHRINK | fcntl.F_SEAL_GROW | fcntl.F_SEAL_WRITE

_lock = threading.Lock()
_copies: dict[str, tuple[object, int | None]] = {}  # by path: which file that was, and its copy


@contextmanager
def executable(path: str) -> Iterator[str]:
    """What to execute in place of `path`. A program that has been upgraded is copied anew."""
    with _lock:
        info = os.stat(path)
        version = info.st_ino, info.st_ctime_ns
        known, copy = _copies.get(path, (None, None))
        if known != version:
            _copies[path] = version, _make_sealed_copy(path)
            if copy is not None:
                os.close(copy)
            copy = _copies[path][1]
        own = None if copy is None else fcntl.fcntl(copy, fcntl.F_DUPFD_CLOEXEC, 10)  # past those it is given
    try:
        yield path if own is None else f"/proc/self/fd/{own}"
    finally:
        if own is not None:
            os.close(own)


def _make_sealed_copy(path: str) -> int | None:
    # AppArmor and SELinux know a program by its file. The first lets an account's runc make namespaces.
    if os.path.basename(path) != "runc" or not id_maps.is_root() or os.path.exists("/sys/fs/selinux/enforce"):
        return None
    with suppress(OSError), open(path, "rb") as program:  # vm.memfd_noexec may forbid it
        if program.read(4) == b"\x7fELF":
            with open(os.memfd_create("runc", os.MFD_CLOEXEC | os.MFD_ALLOW_SEALING), "wb") as copy:
                program.seek(0)
                shutil.copyfileobj(program, copy)
                copy.flush()
                fcntl.fcntl(copy, fcntl.F_ADD_SEALS, _SEALS)
                if os.fstat(copy.fileno()).st_mode & 0o100:
                    return os.open(f"/proc/self/fd/{copy.fileno()}", os.O_RDONLY)
    return None
