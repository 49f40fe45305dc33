"""Linux calls and constants that a portable build of Python leaves out.

uv's and conda's Pythons are compiled against the headers of an old glibc, so their `os`, `fcntl`, `signal`
and `socket` lack whatever is newer, even where the running kernel and libc have it. `complete` adds what the
server's processes use, under the standard names. It replaces nothing that works.
"""

import fcntl
import os
import signal
import socket
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from importlib.util import find_spec
from types import ModuleType
from typing import Any

from sandlot.model.errors import SetupError

OTHER_PYTHON_HINT = "Install Sandlot with your distribution's Python, or with uv's or conda's."

# A Python that was compiled on the host, as pyenv does, lacks each module whose headers were missing.
if _missing := [name for name in ("ctypes", "sqlite3", "ssl") if not find_spec(f"_{name}")]:
    raise SetupError(f"{sys.executable} was built without {' and '.join(_missing)}. {OTHER_PYTHON_HINT}")

import ctypes  # noqa: E402

# These have the same values on x86-64 and arm64.
_PIDFD_SEND_SIGNAL, _PIDFD_OPEN = 424, 434
_SPAWN_SETSIGDEF, _SPAWN_SETSIGMASK, _SPAWN_SETSID = 0x4, 0x8, 0x80
_MFD_CLOEXEC = 1
_OPAQUE_SIZE = 1024  # more than any libc's sigset_t, posix_spawnattr_t or posix_spawn_file_actions_t

_libc = ctypes.CDLL(None, use_errno=True)


def install_fallbacks() -> None:
    """Add the missing names. Call this before any of them is used. It is idempotent."""
    if sys.platform != "linux":
        return
    for module, names in FALLBACKS.items():
        for name, value in names.items():
            if not hasattr(module, name):
                setattr(module, name, value)
    try:
        os.posix_spawn("", ["probe"], {}, setsid=True)
    except NotImplementedError:
        os.posix_spawn = _with_setsid(os.posix_spawn)
    except OSError:  # there is no such program, so the option was accepted
        pass


def _call_libc(function: Callable[..., int], *arguments: object) -> int:
    if (result := function(*arguments)) < 0:
        raise OSError(code := ctypes.get_errno(), os.strerror(code))
    return result


def _pidfd_open(pid: int, flags: int = 0) -> int:
    return _call_libc(_libc.syscall, _PIDFD_OPEN, pid, flags)


def _pidfd_send_signal(pidfd: int, number: int, siginfo: None = None, flags: int = 0) -> None:
    _call_libc(_libc.syscall, _PIDFD_SEND_SIGNAL, pidfd, int(number), siginfo, flags)


def _memfd_create(name: str, flags: int = _MFD_CLOEXEC) -> int:
    return _call_libc(_libc.memfd_create, os.fsencode(name), flags)


def _copy_file_range(
    src: int, dst: int, count: int, offset_src: int | None = None, offset_dst: int | None = None
) -> int:
    """The kernel copies less than 2 GiB in one call, so the result fits a C int."""
    source, target = (
        None if it is None else ctypes.byref(ctypes.c_int64(it)) for it in (offset_src, offset_dst)
    )
    return _call_libc(
        _libc.copy_file_range, src, source, dst, target, ctypes.c_size_t(min(count, 1 << 30)), 0
    )


def _with_setsid(native: Callable[..., int]) -> Callable[..., int]:
    def posix_spawn(*arguments: Any, setsid: bool = False, **options: Any) -> int:
        return (_spawn_in_new_session if setsid else native)(*arguments, **options)

    return posix_spawn


def _spawn_in_new_session(
    path: str,
    argv: Sequence[str],
    env: Mapping[str, str],
    *,
    file_actions: Iterable[tuple[Any, ...]] = (),
    setsigmask: Iterable[int] | None = None,
    setsigdef: Iterable[int] | None = None,
) -> int:
    def check(code: int) -> None:  # these functions return an errno
        if code:
            raise OSError(code, os.strerror(code), path)

    actions, attributes = (ctypes.create_string_buffer(_OPAQUE_SIZE) for _ in range(2))
    with ExitStack() as stack:
        check(_libc.posix_spawn_file_actions_init(actions))
        stack.callback(_libc.posix_spawn_file_actions_destroy, actions)
        check(_libc.posix_spawnattr_init(attributes))
        stack.callback(_libc.posix_spawnattr_destroy, attributes)
        adders = {
            os.POSIX_SPAWN_OPEN: _libc.posix_spawn_file_actions_addopen,
            os.POSIX_SPAWN_CLOSE: _libc.posix_spawn_file_actions_addclose,
            os.POSIX_SPAWN_DUP2: _libc.posix_spawn_file_actions_adddup2,
        }
        for kind, *values in file_actions:
            check(adders[kind](actions, *(it if isinstance(it, int) else os.fsencode(it) for it in values)))
        flags = _SPAWN_SETSID
        if setsigmask is not None:
            flags |= _SPAWN_SETSIGMASK
            check(_libc.posix_spawnattr_setsigmask(attributes, _signal_set(setsigmask)))
        if setsigdef is not None:
            flags |= _SPAWN_SETSIGDEF
            check(_libc.posix_spawnattr_setsigdefault(attributes, _signal_set(setsigdef)))
        check(_libc.posix_spawnattr_setflags(attributes, flags))
        pid, variables = ctypes.c_int(), _c_string_array(f"{name}={value}" for name, value in env.items())
        program = os.fsencode(path)
        check(
            _libc.posix_spawn(
                ctypes.byref(pid), program, actions, attributes, _c_string_array(argv), variables
            )
        )
    return pid.value


def _signal_set(numbers: Iterable[int]) -> object:
    signals = ctypes.create_string_buffer(_OPAQUE_SIZE)  # all zero is the empty set
    for number in numbers:
        _call_libc(_libc.sigaddset, signals, int(number))
    return signals


def _c_string_array(values: Iterable[str]) -> object:
    encoded = [*map(os.fsencode, values), None]
    return (ctypes.c_char_p * len(encoded))(*encoded)


FALLBACKS: dict[ModuleType, dict[str, object]] = {
    os: {
        "copy_file_range": _copy_file_range,
        "memfd_create": _memfd_create,
        "pidfd_open": _pidfd_open,
        "MFD_CLOEXEC": _MFD_CLOEXEC,
        "MFD_ALLOW_SEALING": 2,
        "O_PATH": 0o10000000,
        "P_PIDFD": 3,
        "SEEK_DATA": 3,
        "SEEK_HOLE": 4,
    },
    fcntl: {
        "F_SETPIPE_SZ": 1031,
        "F_ADD_SEALS": 1033,
        "F_GET_SEALS": 1034,
        "F_SEAL_SEAL": 1,
        "F_SEAL_SHRINK": 2,
        "F_SEAL_GROW": 4,
        "F_SEAL_WRITE": 8,
    },
    signal: {"pidfd_send_signal": _pidfd_send_signal},
    socket: {"IP_TRANSPARENT": 19, "TCP_USER_TIMEOUT": 18},
}
