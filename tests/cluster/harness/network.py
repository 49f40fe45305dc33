"""The network namespace that holds a test cluster. It has no route out.

A test process moves into it whole, so the machine's own namespace never sends to a cluster's address.
"""

import os
import socket
from contextlib import contextmanager
from pathlib import Path

from sandlot.backends.local import syscalls
from sandlot.model.errors import SetupError

_THREAD_NAMESPACE = "/proc/thread-self/ns/net"
_HOST_NAMESPACE = os.open(_THREAD_NAMESPACE, os.O_RDONLY)
_entered = None


def enter(fd):
    """Move this thread, and what it starts later, to a network namespace. None is the host's."""
    global _entered
    if fd != _entered:
        syscalls.setns(_HOST_NAMESPACE if fd is None else fd, syscalls.CLONE_NEWNET)
        _entered = fd


def leave():
    enter(None)


@contextmanager
def outside():
    """Return to the host's namespace to install something. Do not contact a cluster meanwhile."""
    inside = _entered
    leave()
    try:
        yield
    finally:
        enter(inside)


def reference():
    """How another process finds this one's namespace."""
    return {"path": f"/proc/{os.getpid()}/ns/net", "inode": os.stat(_THREAD_NAMESPACE).st_ino}


def find(reference):
    try:
        fd = os.open(reference["path"], os.O_RDONLY)
        if os.fstat(fd).st_ino == reference["inode"]:
            return fd
    except FileNotFoundError:
        pass
    raise SetupError(
        "the cluster that SANDLOT_TEST_KUBECONFIG names has ended. Start it again, or unset that."
    )


def require_every_thread():
    """Raise if any thread is in another namespace, where it would send Pod traffic to the host's network."""
    if any(
        task.stat().st_ino != os.stat(_THREAD_NAMESPACE).st_ino
        for task in Path("/proc/self/task").glob("*/ns/net")
    ):
        raise SetupError("tests on a node need a process of their own. Run them as: scripts/test -m cluster")


def free_ports(count):
    sockets = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [each.getsockname()[1] for each in sockets]
    for each in sockets:
        each.close()
    return ports
