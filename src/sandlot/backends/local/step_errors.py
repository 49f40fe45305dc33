"""Translates an OSError from a failed step into an error for the API's caller."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

from sandlot.model.errors import SandboxFault, Unavailable


@contextmanager
def translate_os_errors(what: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.ENOMEM, errno.EMFILE, errno.EAGAIN):
            raise Unavailable(
                f"could not {what}, because the host is out of resources: {error.strerror}"
            ) from error
        raise SandboxFault(f"could not {what}: {error}") from error
