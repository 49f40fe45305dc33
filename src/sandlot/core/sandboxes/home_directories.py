"""Changes the home directory of a new sandbox's user. The change is on disk, so copies inherit it."""

import secrets
from collections.abc import AsyncIterator
from contextlib import aclosing, suppress

from sandlot.backends.guest import Guest
from sandlot.model.errors import Invalid, NotFound, Unsupported
from sandlot.model.guest import CommandRequest, GuestPath
from sandlot.model.requests import HomeDirectory

_PASSWD = GuestPath("/etc/passwd", "/", "root")
_MAX_PASSWD_BYTES = 1 << 20  # bytes

# The parts of the `base` image that depend on the home: the dotfiles, and sudo's command path.
_SUDOERS = GuestPath("/etc/sudoers.d/sandlot-home", "/", "root")
_SETUP_SCRIPT = f"""
sed -i "s|/home/user/|$1/|g" {_SUDOERS.path} /etc/sudo-home.env
exec setpriv --reuid "$2" --regid "$3" --clear-groups cp -RnT /etc/skel "$1"
"""
_SETUP_TIMEOUT = 30  # seconds


async def set_home_directory(guest: Guest, user: str, home: HomeDirectory) -> None:
    """Change the home in /etc/passwd. Setting $HOME would also affect root, and not `~` in file calls."""
    for path in home.path, *home.directories:
        await guest.ensure_directory(GuestPath(path, home.path, user))
    rows = [line.split(b":") for line in (await _read_passwd(guest)).split(b"\n")]
    who = user.partition(":")[0].encode()
    row = next((row for row in rows if len(row) >= 7 and who in (row[0], row[2])), None)
    if not row:
        raise Invalid(f"the image's /etc/passwd has no user {user!r} to give a home.", code="unknown_user")

    async def changed() -> AsyncIterator[bytes]:
        yield b"\n".join(map(b":".join, rows))

    former, row[5] = row[5], home.path.encode()
    await guest.write(_PASSWD, changed())
    if row[0] == b"user" and former == b"/home/user":
        await _run_setup_script(guest, home, *(id.decode(errors="replace") for id in row[2:4]))


async def _run_setup_script(guest: Guest, home: HomeDirectory, uid: str, gid: str) -> None:
    """Does nothing in an image that is not built on `base`, or in a Pod that has no root."""
    argv = ["/bin/sh", "-c", _SETUP_SCRIPT, "sh", home.path, uid, gid]
    request = CommandRequest(argv, cwd="/", user="root", timeout=_SETUP_TIMEOUT)
    with suppress(NotFound, Invalid, Unsupported):
        await guest.stat(_SUDOERS)
        with guest.run(f"home-{secrets.token_hex(4)}", request) as output:
            await output.wait_started()
            async for _ in output:
                pass


async def _read_passwd(guest: Guest) -> bytes:
    text = b""
    with suppress(NotFound):
        async with aclosing(guest.read(_PASSWD)) as content:
            async for data in content:
                if len(text := text + data) > _MAX_PASSWD_BYTES:
                    raise Invalid("the image's /etc/passwd is over 1 MiB. Use another image.")
    return text
