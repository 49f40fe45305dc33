"""What fits in an answer. Content is given as it is, and each remark on it is a block of its own."""

import base64
import codecs
import json
import re
from collections.abc import Sequence

from mcp import types

ResultBlocks = list[types.ContentBlock]

MAX_TEXT_BYTES = 24_000  # bytes of text in one answer
HEAD_BYTES = 6_000  # of those, from the start of output that is cut. The end of it usually matters more.
# Bytes of images in one answer. In base64 and beside a page, that stays under the 1 MiB at which the
# official client drops a message.
MAX_IMAGE_BYTES = 640_000

_IMAGE_TYPES = {
    "png": rb"\x89PNG\r\n\x1a\n",
    "jpeg": rb"\xff\xd8\xff",
    "gif": rb"GIF8[79]a",
    "webp": rb"(?s)RIFF....WEBP",
}


def text(words: str | bytes) -> ResultBlocks:
    """No block for nothing, since some models' APIs refuse an empty one."""
    words = words.decode(errors="replace") if isinstance(words, bytes) else words
    return [types.TextContent(text=words)] if words else []


def note(words: str) -> ResultBlocks:
    return text(f"[{words}]")


def format_call(tool: str, **arguments: object) -> str:
    """A call for the model to make, with every argument that it needs."""
    return f"{tool} {json.dumps(arguments, ensure_ascii=False)}"


def image_type(data: bytes) -> str | None:
    return next((kind for kind, start in _IMAGE_TYPES.items() if re.match(start, data)), None)


def image(data: bytes) -> ResultBlocks:
    return [types.ImageContent(data=base64.b64encode(data).decode(), mime_type=f"image/{image_type(data)}")]


def trim_partial_end(data: bytes) -> bytes:
    """Without the first bytes of a character whose last ones were cut off."""
    decoder = codecs.getincrementaldecoder("utf-8")("replace")
    decoder.decode(data[-3:])
    return data[: len(data) - len(decoder.getstate()[0])]


def trim_partial_start(data: bytes) -> bytes:
    """Without the last bytes of a character whose first ones were cut off."""
    return re.sub(rb"\A[\x80-\xbf]{1,3}", b"", data)


def quote_name(name: str) -> str:
    """Quoted if it could be taken for more than one, or for another line."""
    return name if name.isprintable() and not re.search(r'[ "]', name) else json.dumps(name)


def paginate(lines: Sequence[str], offset: int, tool: str, **arguments: object) -> ResultBlocks:
    """As many lines from `offset` as fit, and the call that gives the next."""
    end, size = offset, 0
    while end < len(lines) and (
        (size := size + len(lines[end].encode()) + 1) <= MAX_TEXT_BYTES or end == offset
    ):
        end += 1
    blocks = text("\n".join(lines[offset:end]))
    if end < len(lines):
        return blocks + note(f"{len(lines) - end} more: {format_call(tool, **arguments, offset=end)}")
    return blocks or note(f"there are only {len(lines)}" if lines else "none")
