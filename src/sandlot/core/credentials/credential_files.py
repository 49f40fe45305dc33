"""Delivery of credentials as files.

The file is kept in the sandbox's memory (/dev/shm) behind a symlink, so no copy of the disk contains it.
"""

import posixpath
import re
import secrets
import tarfile
from collections.abc import AsyncIterator, Container
from contextlib import aclosing, suppress

from sandlot.backends.guest import Guest
from sandlot.model.credentials import FileDelivery
from sandlot.model.errors import Forbidden, NotFound
from sandlot.model.guest import GuestPath
from sandlot.model.sandbox import Spec

_DIRECTORY = "/dev/shm"
# The suffix marks a partly written temporary file.
_NAME = re.compile(r"\.(cred-[-0-9a-f]{36})(\.[0-9a-f]{8})?")


async def put(guest: Guest, spec: Spec, id: str, file: FileDelivery, value: str) -> None:
    owner = file.owner or spec.user
    target = GuestPath(_shm_path(id), "/", owner)
    # Write twice: the agent sets a new file's mode only after writing it, but replaces an existing file
    # through a private copy.
    temporary = GuestPath(f"{target.path}.{secrets.token_hex(4)}", "/", owner)
    await guest.write(temporary, _once(b""), 0o600)
    await guest.write(temporary, _once(value.encode()), file.mode)
    await guest.move(temporary, target.path, overwrite=True)

    directory, name = posixpath.split(file.path)
    link = tarfile.TarInfo(name)
    link.type, link.linkname = tarfile.SYMTYPE, target.path
    archive = link.tobuf() + bytes(2 * tarfile.BLOCKSIZE)
    try:
        await guest.import_tar(GuestPath(directory or ".", spec.workdir, owner), _once(archive))
    except Forbidden:
        if directory.startswith("~"):  # on the retry, "~" would mean root's home
            raise
        await guest.import_tar(GuestPath(directory or ".", spec.workdir, guest.superuser), _once(archive))


async def remove(guest: Guest, id: str) -> None:
    with suppress(NotFound):
        await guest.remove(GuestPath(_shm_path(id), "/", guest.superuser), recursive=False)


async def remove_all_except(guest: Guest, ids: Container[str]) -> None:
    found: list[str] = []
    with suppress(NotFound):
        async with aclosing(guest.entries(GuestPath(_DIRECTORY, "/", guest.superuser), 1)) as batches:
            async for batch in batches:
                names = (_NAME.fullmatch(posixpath.basename(entry.path)) for entry in batch)
                found += [name[0] for name in names if name and name[1] not in ids]
    for name in found:
        with suppress(NotFound):
            await guest.remove(GuestPath(name, _DIRECTORY, guest.superuser), recursive=True)


def _shm_path(id: str) -> str:
    return f"{_DIRECTORY}/.{id}"


async def _once(data: bytes) -> AsyncIterator[bytes]:
    if data:
        yield data
