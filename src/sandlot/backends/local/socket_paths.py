"""Addresses for Unix sockets whose paths are too long."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def short_socket_path(path: Path) -> Iterator[str]:
    """Yield an alias for the path that fits in the 108 bytes of a socket address."""
    directory = os.open(path.parent, os.O_PATH)
    try:
        yield f"/proc/self/fd/{directory}/{path.name}"
    finally:
        os.close(directory)
