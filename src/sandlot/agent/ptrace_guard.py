"""Protects the agent from the sandbox's root under gVisor, where CAP_SYS_PTRACE covers every process.

This blocks all direct access to PID 1. It does not cover the agent's children before they exec, which share
its memory or its capabilities.
"""

from __future__ import annotations

import _socket
import errno
import os
from _struct import pack

from sandlot.agent import libc

_MASKS = "/dev/.masks"
_MS_BIND = 4096
_PR_SET_SECCOMP, _SECCOMP_MODE_FILTER = 22, 2
_LOAD, _JUMP_IF_EQUAL, _RETURN = 0x20, 0x15, 0x06  # classic BPF
_ALLOW, _DENY = 0x7FFF0000, 0x00050000 | errno.EPERM
_PIDFD_GETFD = 438
# The numbers of ptrace, process_vm_readv and process_vm_writev. gVisor runs no other architecture's programs.
_SYSCALL_NUMBERS = {"x86_64": (101, 310, 311), "aarch64": (117, 270, 271)}


def install() -> None:
    """Install the guard. Call this before any workload starts, so that it inherits the filter."""
    _mask_proc()
    _install_seccomp_filter()


def _mask_proc() -> None:
    os.makedirs(directory := f"{_MASKS}/directory")
    unopenable = _socket.socket(_socket.AF_UNIX)  # root can open a file of any mode, but not a socket
    unopenable.bind(file := f"{_MASKS}/file")
    unopenable.close()
    for process in "/proc/1", "/proc/1/task/1":
        for mask, name in (file, "mem"), (directory, "fd"):
            libc.call("mount", mask.encode(), f"{process}/{name}".encode(), None, _MS_BIND, None)


def _install_seccomp_filter() -> None:
    ptrace, read, write = _SYSCALL_NUMBERS[os.uname().machine]
    # Each row: the operation, how many rows to skip if equal and if not, and the operand.
    program = [
        (_LOAD, 0, 0, 0),  # the call's number
        (_JUMP_IF_EQUAL, 7, 0, _PIDFD_GETFD),
        (_JUMP_IF_EQUAL, 4, 0, ptrace),
        (_JUMP_IF_EQUAL, 1, 0, read),
        (_JUMP_IF_EQUAL, 0, 5, write),
        (_LOAD, 0, 0, 16),  # the low 32 bits of the first argument, a PID
        (_JUMP_IF_EQUAL, 2, 3, 1),
        (_LOAD, 0, 0, 24),  # the same for the second argument
        (_JUMP_IF_EQUAL, 0, 1, 1),
        (_RETURN, 0, 0, _DENY),
        (_RETURN, 0, 0, _ALLOW),
    ]
    code = bytearray(b"".join(pack("HBBI", *row) for row in program))
    header = pack("HP", len(program), libc.address_of(code))
    libc.call("prctl", _PR_SET_SECCOMP, _SECCOMP_MODE_FILTER, header, 0, 0)
