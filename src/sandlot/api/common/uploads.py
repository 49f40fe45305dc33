"""Streaming parsers for large request bodies. No body is stored whole, in memory or on disk."""

import asyncio
import re
import zlib
from collections.abc import AsyncIterator
from dataclasses import dataclass
from urllib.parse import unquote

from python_multipart.exceptions import FormParserError
from python_multipart.multipart import MultipartParser, parse_options_header
from starlette.requests import Request

from sandlot.model.errors import Invalid

_CHUNK_SIZE = 256 << 10
_MAX_PART_HEADER_BYTES = 16 << 10  # of one part
_GZIP = 16 + zlib.MAX_WBITS
_ESCAPED = re.compile("%(?:22|0A|0D)")  # the only characters that forms escape in a file name


def decoded_body(request: Request) -> AsyncIterator[bytes]:
    """Return the body, decompressed according to its Content-Encoding."""
    encoding = request.headers.get("content-encoding", "").strip().lower()
    if encoding not in ("", "identity", "gzip"):
        raise Invalid("Content-Encoding must be gzip, or be left out.", field="Content-Encoding")
    return _gunzip(request.stream()) if encoding == "gzip" else request.stream()


async def _gunzip(source: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    inflater = zlib.decompressobj(_GZIP)
    try:
        async for data in source:
            while data:
                if inflater.eof:  # another member follows
                    inflater = zlib.decompressobj(_GZIP)
                yield inflater.decompress(data, _CHUNK_SIZE)
                data = inflater.unused_data if inflater.eof else inflater.unconsumed_tail
                await asyncio.sleep(0)  # let other tasks run: a small input can expand greatly
    except zlib.error:
        raise Invalid("the body is not gzip, as Content-Encoding says.", code="bad_encoding") from None
    if not inflater.eof:
        raise Invalid("the body ends before its gzip stream does.", code="bad_encoding")


@dataclass(frozen=True, slots=True)
class FormPart:
    name: str
    filename: str  # includes any directories
    content: AsyncIterator[bytes]  # read it to its end before asking for the next part


async def iter_form_parts(request: Request) -> AsyncIterator[FormPart]:
    """Yield the parts of a multipart form."""
    events = _parser_events(request)

    async def body() -> AsyncIterator[bytes]:
        while (event := await anext(events))[0] == "data":
            yield event[1]

    header = disposition = b""
    async for kind, data in events:
        if kind == "value" and header.lower() == b"content-disposition":
            disposition += data
        elif kind == "header":
            header += data
        elif kind == "header_end":
            header = b""
        elif kind == "body":
            yield FormPart(*_parse_disposition(disposition), body())
            disposition = b""
        if len(header) + len(disposition) > _MAX_PART_HEADER_BYTES:
            raise Invalid("a part of the form has a header that is too long.", code="bad_form")


def _parse_disposition(disposition: bytes) -> tuple[str, str]:
    try:
        options = parse_options_header(disposition)[1]
        name, filename = options.get(b"name", b"").decode(), options.get(b"filename", b"").decode()
    except ValueError:
        raise Invalid("a file's name in the form must be UTF-8.", code="bad_form") from None
    return name, _ESCAPED.sub(lambda match: unquote(match[0]), filename)


async def _parser_events(request: Request) -> AsyncIterator[tuple[str, bytes]]:
    boundary = parse_options_header(request.headers.get("content-type", ""))[1].get(b"boundary")
    if not boundary:
        raise Invalid("a form's Content-Type needs its boundary.", code="bad_form")
    found: list[tuple[str, bytes]] = []
    ended = False
    try:
        parser = MultipartParser(
            boundary,
            {
                "on_header_field": lambda data, start, end: found.append(("header", data[start:end])),
                "on_header_value": lambda data, start, end: found.append(("value", data[start:end])),
                "on_header_end": lambda: found.append(("header_end", b"")),
                "on_headers_finished": lambda: found.append(("body", b"")),
                "on_part_data": lambda data, start, end: found.append(("data", data[start:end])),
                "on_part_end": lambda: found.append(("part_end", b"")),
                "on_end": lambda: found.append(("end", b"")),
            },
        )
        async for data in decoded_body(request):
            parser.write(data)
            ended = ended or ("end", b"") in found
            for event in found:
                yield event
            found.clear()
    except FormParserError as error:
        raise Invalid(f"the body is not a multipart form: {error}.", code="bad_form") from None
    if not ended:
        raise Invalid("the body ends before its form does.", code="bad_form")
