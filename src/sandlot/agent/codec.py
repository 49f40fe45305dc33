"""JSON without the `json` package, whose import of `re` would double the agent's start time."""

from __future__ import annotations

from _json import encode_basestring_ascii, make_encoder, make_scanner

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class _Options:
    strict = True
    object_hook = object_pairs_hook = None
    parse_float = parse_constant = float
    parse_int = int


_scan = make_scanner(_Options)  # type: ignore[arg-type]


def loads(data: bytes) -> dict[str, Any]:
    try:
        value, _ = _scan(data.decode(), 0)
    except (StopIteration, SystemError) as error:  # how the scanner fails when `json` is not imported
        raise ValueError("not JSON") from error
    if not isinstance(value, dict):
        raise ValueError("not a JSON object")
    return value


def dumps(value: dict[str, Any]) -> bytes:
    data = "".join(_encode(value, 0)).encode()
    # JSON must be UTF-8, but a file name need not be. Invalid bytes become surrogates, which JSON escapes.
    return "".join(_encode_lossy(value, 0)).encode() if b"\\ud" in data else data


def _encode_string_lossy(text: str) -> str:
    try:
        data = text.encode(errors="surrogateescape")
    except UnicodeEncodeError:  # a lone surrogate that represents no byte
        data = text.encode(errors="replace")
    return encode_basestring_ascii(data.decode(errors="replace"))


_encode, _encode_lossy = (
    make_encoder(None, repr, text, None, ":", ",", False, False, True)
    for text in (encode_basestring_ascii, _encode_string_lossy)
)
