"""Formats tool results within their size limits. Content is unmodified, and notes are separate blocks."""

import base64
import codecs
import json
import re
from collections.abc import Sequence

from mcp import types

ResultBlocks = list[types.ContentBlock]

MAX_TEXT_BYTES = 24_000  # per result
HEAD_BYTES = 6_000  # kept from the start of truncated output; the end usually matters more
# Image bytes per result. In base64 and with a page of text, this stays under the 1 MiB at which the
# official client drops a message.
MAX_IMAGE_BYTES = 640_000

_IMAGE_TYPES = {
    "png": rb"\x89PNG\r\n\x1a\n",
    "jpeg": rb"\xff\xd8\xff",
    "gif": rb"GIF8[79]a",
    "webp": rb"(?s)RIFF....WEBP",
}


def text(content: str | bytes) -> ResultBlocks:
    """Return a text block, or none for empty text, because some model APIs reject an empty block."""
    content = content.decode(errors="replace") if isinstance(content, bytes) else content
    return [types.TextContent(text=content)] if content else []


def note(content: str) -> ResultBlocks:
    return text(f"[{content}]")


def format_call(tool: str, **arguments: object) -> str:
    """Format a complete tool call for the model to make next."""
    return f"{tool} {json.dumps(arguments, ensure_ascii=False)}"


def image_type(data: bytes) -> str | None:
    return next((kind for kind, start in _IMAGE_TYPES.items() if re.match(start, data)), None)


def image(data: bytes) -> ResultBlocks:
    return [types.ImageContent(data=base64.b64encode(data).decode(), mime_type=f"image/{image_type(data)}")]


def trim_partial_end(data: bytes) -> bytes:
    """Remove an incomplete UTF-8 character from the end."""
    decoder = codecs.getincrementaldecoder("utf-8")("replace")
    decoder.decode(data[-3:])
    return data[: len(data) - len(decoder.getstate()[0])]


def trim_partial_start(data: bytes) -> bytes:
    """Remove an incomplete UTF-8 character from the start."""
    return re.sub(rb"\A[\x80-\xbf]{1,3}", b"", data)


def quote_name(name: str) -> str:
    """Quote a name that could be misread as several names or lines."""
    return name if name.isprintable() and not re.search(r'[ "]', name) else json.dumps(name)


def paginate(lines: Sequence[str], offset: int, tool: str, **arguments: object) -> ResultBlocks:
    """Return the lines from `offset` that fit, and the call that fetches the next page."""
    end, size = offset, 0
    while end < len(lines) and (
        (size := size + len(lines[end].encode()) + 1) <= MAX_TEXT_BYTES or end == offset
    ):
        end += 1
    blocks = text("\n".join(lines[offset:end]))
    if end < len(lines):
        return blocks + note(f"{len(lines) - end} more: {format_call(tool, **arguments, offset=end)}")
    return blocks or note(f"there are only {len(lines)}" if lines else "none")
