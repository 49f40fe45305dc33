"""Giving a new sandbox's user another home. The change is on its disk, so copies of it have it too."""

from collections.abc import AsyncIterator
from contextlib import aclosing, suppress
from dataclasses import dataclass

from sandlot.backends.guest import Guest
from sandlot.model.errors import Invalid, NotFound
from sandlot.model.guest import Place

_ACCOUNTS = Place("/etc/passwd", "/", "root")
_MAX_ACCOUNTS = 1 << 20  # bytes


@dataclass(frozen=True, slots=True)
class Home:
    """An API's own values, which are not checked."""

    path: str
    directories: tuple[str, ...] = ()  # to make in it, parents first


async def move_in(guest: Guest, user: str, home: Home) -> None:
    """By the account, and not by $HOME: that would also be root's, and `~` in a file call would miss it."""
    for path in home.path, *home.directories:
        await guest.provide_directory(Place(path, home.path, user))
    rows = [line.split(b":") for line in (await _accounts(guest)).split(b"\n")]
    who = user.partition(":")[0].encode()
    row = next((row for row in rows if len(row) >= 7 and who in (row[0], row[2])), None)
    if not row:
        raise Invalid(f"the image's /etc/passwd has no user {user!r} to give a home.", code="unknown_user")

    async def changed() -> AsyncIterator[bytes]:
        yield b"\n".join(map(b":".join, rows))

    row[5] = home.path.encode()
    await guest.write(_ACCOUNTS, changed())


async def _accounts(guest: Guest) -> bytes:
    text = b""
    with suppress(NotFound):
        async with aclosing(guest.read(_ACCOUNTS)) as content:
            async for data in content:
                if len(text := text + data) > _MAX_ACCOUNTS:
                    raise Invalid("the image's /etc/passwd is over 1 MiB. Use another image.")
    return text
