"""A sealed, in-memory copy of the OCI runtime's binary.

To stop a sandbox from overwriting it (CVE-2019-5736), runc re-executes itself from such a copy, or from a
read-only mount, at every start. It skips that work if it is already sealed.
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
_copies: dict[str, tuple[object, int | None]] = {}  # by path: the file's version, and its copy


@contextmanager
def executable(path: str) -> Iterator[str]:
    """Yield the path to execute instead of `path`. An upgraded binary is copied again."""
    with _lock:
        info = os.stat(path)
        version = info.st_ino, info.st_ctime_ns
        known, copy = _copies.get(path, (None, None))
        if known != version:
            _copies[path] = version, _make_sealed_copy(path)
            if copy is not None:
                os.close(copy)
            copy = _copies[path][1]
        # Above the descriptors passed to the runtime.
        own = None if copy is None else fcntl.fcntl(copy, fcntl.F_DUPFD_CLOEXEC, 10)
    try:
        yield path if own is None else f"/proc/self/fd/{own}"
    finally:
        if own is not None:
            os.close(own)


def _make_sealed_copy(path: str) -> int | None:
    # AppArmor and SELinux identify a program by its file. Rootless runc needs its AppArmor profile to create
    # namespaces.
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
