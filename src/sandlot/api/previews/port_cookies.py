"""The cookies of previews by port.

A browser sends a host's cookies to all its ports. So each cookie is stored under a name that holds its
preview's secret key, and is HttpOnly: another preview's script can neither read nor forge it.

<prefix><key>           admits the browser, and holds the token of a private preview
<prefix><key>_<name>    a cookie that the program set
"""

import re

from sandlot.api.previews.tunnel import ByteStream

_COOKIE_END = re.compile(rb"[;\r\n]|\Z")


def add_namespace(namespace: str, set_cookie: str) -> str:
    return f"{namespace}_{set_cookie}"


def strip_namespace(namespace: str, cookies: list[str]) -> list[str]:
    """Return the cookies that this preview's program set, with their original names."""
    start = f"{namespace}_"
    return [each.removeprefix(start) for each in cookies if each.startswith(start)]


class CookieRedactingStream:
    """A client connection to a published or forwarded port, with preview cookies overwritten in its data.

    Otherwise a page could collect all of them with one request to a port that its own sandbox has published.
    Lengths do not change and no byte is delayed, so any protocol still works.
    """

    def __init__(self, client: ByteStream, prefix: str) -> None:
        self._client = client
        self._prefix = prefix.encode()
        self._tail = b""  # the end of the last read, where a prefix may have begun
        self._in_cookie = False

    async def read(self) -> bytes:
        data = await self._client.read()
        start = len(self._tail)
        window = bytearray(self._tail + data)
        position = start if self._in_cookie else 0
        while self._in_cookie or (position := window.find(self._prefix, position)) >= 0:
            if not self._in_cookie:
                position += len(self._prefix)
            match = _COOKIE_END.search(window, position)
            assert match
            window[position : match.start()] = b"x" * (match.start() - position)
            position, self._in_cookie = match.start(), match.start() == len(window)
            if self._in_cookie:
                break
        self._tail = bytes(window[1 - len(self._prefix) :])
        return bytes(window[start:])

    async def write(self, data: bytes) -> None:
        await self._client.write(data)

    async def write_eof(self) -> None:
        await self._client.write_eof()
