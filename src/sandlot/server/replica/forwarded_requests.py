"""Encodes a client's request as headers, to forward it to another replica. The body is sent unchanged."""

import base64
import json
from collections.abc import Iterable

from starlette.types import Scope

from sandlot.api.common.tracing import request_id

# Two releases run together during an upgrade, so a new format needs a new path.
FORWARD_PATH, QUERY_PATH = "/1/requests", "/1/questions"
MISDIRECTED_STATUS = 421  # a replica returns this when it declines a request without acting on it

_HEADER = "sandlot-request"
_HEADER_CHUNK_SIZE = 4000  # characters; a WebSocket handshake does not accept long lines
_TEXT_KEYS = ("method", "scheme", "path", "client", "server", "subprotocols")
_BYTES_KEYS = ("raw_path", "query_string")


def encode_scope(scope: Scope, api: str | None) -> list[tuple[str, str]]:
    fields = {name: scope[name] for name in _TEXT_KEYS if name in scope}
    fields |= {name: scope[name].decode("latin-1") for name in _BYTES_KEYS}
    fields["headers"] = [[part.decode("latin-1") for part in header] for header in scope["headers"]]
    fields["state"] = {name: value for name, value in scope["state"].items() if isinstance(value, str)}
    text = base64.b64encode(json.dumps([api, request_id.get(), fields]).encode()).decode()
    return [
        (_HEADER, text[start : start + _HEADER_CHUNK_SIZE])
        for start in range(0, len(text), _HEADER_CHUNK_SIZE)
    ]


def decode_scope(headers: Iterable[tuple[bytes, bytes]]) -> tuple[str | None, str, Scope]:
    """Return the request's API name, its request id, and its ASGI scope fields."""
    pieces = (value for name, value in headers if name == _HEADER.encode())
    api, id, fields = json.loads(base64.b64decode(b"".join(pieces)))
    fields |= {name: fields[name].encode("latin-1") for name in _BYTES_KEYS}
    fields["headers"] = [tuple(part.encode("latin-1") for part in header) for header in fields["headers"]]
    return api, id, fields
