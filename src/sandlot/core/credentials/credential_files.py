"""A credential as a file. It lies in the sandbox's memory behind a link, so no copy of its disk holds it."""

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
_NAME = re.compile(r"\.(cred-[-0-9a-f]{36})(\.[0-9a-f]{8})?")  # with the ending of one that was half put


async def put(guest: Guest, spec: Spec, id: str, file: FileDelivery, value: str) -> None:
    owner = file.owner or spec.user
    place = GuestPath(_shm_path(id), "/", owner)
    # The agent sets a new file's mode last, but replaces an old one from a private copy.
    scratch = GuestPath(f"{place.path}.{secrets.token_hex(4)}", "/", owner)
    await guest.write(scratch, _once(b""), 0o600)
    await guest.write(scratch, _once(value.encode()), file.mode)
    await guest.move(scratch, place.path, overwrite=True)

    directory, name = posixpath.split(file.path)
    link = tarfile.TarInfo(name)
    link.type, link.linkname = tarfile.SYMTYPE, place.path
    archive = link.tobuf() + bytes(2 * tarfile.BLOCKSIZE)
    try:
        await guest.import_tar(GuestPath(directory or ".", spec.workdir, owner), _once(archive))
    except Forbidden:
        if directory.startswith("~"):  # which would be root's home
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
