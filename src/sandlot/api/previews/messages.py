"""HTTP/1.1 messages on a stream of bytes. Neither the visitor nor the program is trusted.

httptools judges each head. Bodies are framed here, because it skips one that comes with an Upgrade header,
and cannot be told that an answer is to a HEAD. What is passed on is always framed anew.
"""

import asyncio
import re
from collections.abc import AsyncIterator, Iterable
from contextlib import suppress
from http import HTTPStatus
from typing import Any, NamedTuple

import httptools

from sandlot.api.previews.tunnel import ByteStream
from sandlot.model.errors import Invalid, SandboxFault, SandlotError

MAX_HEAD = 64 << 10
MAX_HEADERS = 256

# A body's length, where it is not a number of bytes
CHUNKED, UNTIL_CLOSE = -1, -2
LAST_CHUNK = b"0\r\n\r\n"

Headers = list[tuple[str, str]]

_CHUNK_SIZE = re.compile(rb"([0-9a-fA-F]{1,15})[ \t]*(?:;[^\r\n]*)?\r\n")
_REASONS = {status.value: status.phrase for status in HTTPStatus}
_HOP_BY_HOP = {"connection", "keep-alive", "proxy-connection", "te", "trailer", "upgrade"}
_FRAMING = {"content-length", "transfer-encoding"}


class ProxyResponse(NamedTuple):
    """A response of the proxy's own."""

    status: int
    headers: Headers
    body: bytes = b""


class HttpHead:
    """Its text is Latin-1, so that any byte passes unchanged."""

    method = target = version = ""
    status = length = 0
    keep_alive = upgrade = False

    def __init__(self) -> None:
        self.headers: Headers = []
        self._values: dict[str, str] = {}
        self.complete = False

    def get(self, name: str) -> str:
        """By its name in lower case. Repeated headers are joined."""
        return self._values.get(name, "")

    def end_to_end(self) -> Iterable[tuple[str, str, str]]:
        """The headers that are not about this one connection, as (name in lower case, name, value)."""
        local = _HOP_BY_HOP | _FRAMING | {word.strip() for word in self.get("connection").lower().split(",")}
        return ((key, name, value) for name, value in self.headers if (key := name.lower()) not in local)

    def on_url(self, url: bytes) -> None:
        self.target += url.decode("latin-1")

    def on_header(self, raw_name: bytes, raw_value: bytes) -> None:
        name, value = raw_name.decode("latin-1"), raw_value.decode("latin-1").strip(" \t")
        self.headers.append((name, value))
        key = name.lower()
        self._values[key] = f"{self._values[key]}, {value}" if key in self._values else value

    def on_headers_complete(self) -> None:
        self.complete = True


class HttpReader:
    """Of requests from a visitor, or of answers from a program."""

    def __init__(self, source: ByteStream) -> None:
        self._source = source
        self._read_count = 0
        self.buffer = bytearray()

    async def request(self) -> HttpHead:
        head, parser = await self._read_head(httptools.HttpRequestParser)
        head.method = parser.get_method().decode()
        head.length = self._body_length(head, 0)
        # The offer of HTTP/2 is declined: its requests would pass unread, with their credentials.
        head.upgrade &= (
            head.method == "GET" and head.get("upgrade").lower() == "websocket" and not head.length
        )
        return head

    async def response(self, method: str) -> HttpHead:
        for _ in range(16):
            head, parser = await self._read_head(httptools.HttpResponseParser)
            head.status = parser.get_status_code()
            if head.status >= 200 or head.status == 101:
                empty = method == "HEAD" or head.status in (101, 204, 304)
                head.length = 0 if empty else self._body_length(head, UNTIL_CLOSE)
                return head
        raise self.protocol_error("is one interim answer after another")

    async def body(self, length: int) -> AsyncIterator[bytes]:
        if length == UNTIL_CLOSE:
            while data := self.take_buffered() or await self._source.read():
                yield data
            return
        chunked = length == CHUNKED
        while left := await self._read_chunk_size() if chunked else length:
            while left:
                data = self.take_buffered(left) or await self._read_more()
                if len(data) > left:
                    data, self.buffer = data[:left], bytearray(data[left:])
                left -= len(data)
                yield data
            if not chunked:
                return
            if await self._read_until(b"\r\n") != b"\r\n":
                raise self.protocol_error("has a chunk that is longer than it says")
        if chunked:
            await self._skip_trailers()

    def take_buffered(self, most: int | None = None) -> bytes:
        data = bytes(memoryview(self.buffer)[:most])
        del self.buffer[:most]
        return data

    def protocol_error(self, problem: str) -> SandlotError:
        return Invalid(f"the request {problem}.")

    async def _read_head(self, kind: type[Any]) -> tuple[HttpHead, Any]:
        head, data = HttpHead(), await self._read_until(b"\r\n\r\n")
        if data.count(b"\n") > MAX_HEADERS + 2:
            raise self.protocol_error(f"has more than {MAX_HEADERS} headers")
        parser = kind(head)
        try:
            with suppress(httptools.HttpParserUpgrade):
                parser.feed_data(data)
        except httptools.HttpParserError:
            raise self.protocol_error("is not valid HTTP") from None
        head.version, head.upgrade = parser.get_http_version(), parser.should_upgrade()
        if not head.complete or head.version not in ("1.0", "1.1"):
            raise self.protocol_error("is not HTTP/1.1")
        head.keep_alive = head.version == "1.1" and "close" not in head.get("connection").lower()
        return head, parser

    def _body_length(self, head: HttpHead, otherwise: int) -> int:
        coding, length = head.get("transfer-encoding"), head.get("content-length")
        if coding and (length or coding.lower() != "chunked"):
            raise self.protocol_error("has a Transfer-Encoding other than chunked alone")
        if length and not (length.isdecimal() and len(length) < 20):
            raise self.protocol_error("has a Content-Length that is no size")
        return CHUNKED if coding else int(length) if length else otherwise

    async def _read_chunk_size(self) -> int:
        if not (match := _CHUNK_SIZE.fullmatch(await self._read_until(b"\r\n"))):
            raise self.protocol_error("has a chunk with no size")
        return int(match[1], 16)

    async def _skip_trailers(self) -> None:
        for _ in range(MAX_HEADERS):
            if await self._read_until(b"\r\n") == b"\r\n":
                return
        raise self.protocol_error(f"has more than {MAX_HEADERS} trailers")

    async def _read_until(self, mark: bytes) -> bytes:
        # A buffer full of tiny chunks or requests has no other wait in it, and would hold up the server.
        self._read_count += 1
        if not self._read_count % 32:
            await asyncio.sleep(0)
        searched = 0
        while (end := self.buffer.find(mark, searched, MAX_HEAD)) < 0:
            if len(self.buffer) >= MAX_HEAD:
                raise self.protocol_error(f"has more than {MAX_HEAD >> 10} KiB of headers")
            searched = max(len(self.buffer) - len(mark), 0)
            self.buffer += await self._read_more()
        return self.take_buffered(end + len(mark))

    async def _read_more(self) -> bytes:
        if data := await self._source.read():
            return data
        raise self.protocol_error("ended early")


class UpstreamReader(HttpReader):
    def protocol_error(self, problem: str) -> SandlotError:
        message = f"the answer of the program in the sandbox {problem}. A preview needs plain HTTP."
        return SandboxFault(message, code="bad_answer")


def encode_request_head(method: str, target: str, headers: Headers) -> bytes:
    return _encode_head(f"{method} {target} HTTP/1.1", headers)


def encode_response_head(status: int, headers: Headers) -> bytes:
    return _encode_head(f"HTTP/1.1 {status} {_REASONS.get(status, '')}", headers)


def encode_chunk(data: bytes) -> bytes:
    return b"%x\r\n%b\r\n" % (len(data), data)


def _encode_head(first: str, headers: Headers) -> bytes:
    return "\r\n".join([first, *[f"{name}: {value}" for name, value in headers], "", ""]).encode("latin-1")
