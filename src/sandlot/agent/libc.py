"""Calls into the C library, for the few that Python lacks."""

from __future__ import annotations

import os


def call(name: str, *arguments: object) -> None:
    """Call a libc function without `ctypes`, whose import would double the agent's start time."""
    import _ctypes

    class Function(_ctypes.CFuncPtr):
        _flags_ = _ctypes.FUNCFLAG_CDECL | _ctypes.FUNCFLAG_USE_ERRNO

    if Function(_ctypes.dlsym(_ctypes.dlopen(None), name))(*arguments):  # type: ignore[arg-type, attr-defined, unused-ignore]
        raise OSError(code := _ctypes.get_errno(), os.strerror(code))


def address_of(buffer: bytearray) -> int:
    """Return a buffer's address. Do not resize or free the buffer while the address is in use."""
    import _ctypes

    class Byte(_ctypes._SimpleCData):  # type: ignore[type-arg]
        _type_ = "B"

    return _ctypes.addressof(Byte.from_buffer(buffer))
