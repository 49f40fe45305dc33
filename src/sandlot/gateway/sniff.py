"""Detects the protocol and host name in a client's first bytes, which are untrusted."""

import re
from dataclasses import dataclass
from enum import Enum, auto

from sandlot.model.network import normalize_hostname

MAX_SNIFF_BYTES = 32768

_MAX_RECORDS = 64
_REQUEST_LINE = re.compile(rb"[A-Z-]{3,20} [!-~]+ HTTP/1\.[01]\r?\n")
_PARTIAL_REQUEST_LINE = re.compile(rb"[A-Z-]{0,20}|[A-Z-]{3,20} [!-~]*(?: [HTP/1.0]{0,8}\r?)?")
_PROXY_REQUEST = re.compile(rb"(?:CONNECT |[A-Z-]+ [A-Za-z]+://)([^/?# ]*)")
_END_OF_HEAD = re.compile(rb"\n\r?\n")
_HOST = re.compile(rb"\nhost:([^\n]*)", re.IGNORECASE)
_AUTHORITY = re.compile(r"(?:\[([^\]]*)\]|([^:]*))(?::([0-9]{1,5}))?")
_HANDSHAKE, _CLIENT_HELLO, _SERVER_NAME = 22, 1, 0


class ProtocolKind(Enum):
    TLS = auto()
    HTTP = auto()
    GREETING = auto()  # the server sends first, as in SSH
    OTHER = auto()


@dataclass(frozen=True, slots=True)
class SniffResult:
    kind: ProtocolKind
    name: str | None = None
    # The authority of a proxy request: CONNECT, or an absolute URL.
    proxy_authority: bytes | None = None


def sniff(data: bytes) -> SniffResult | None:
    """Return None if more bytes are needed. MAX_SNIFF_BYTES bytes always give a result."""
    data = data[:MAX_SNIFF_BYTES]
    sniffed = _sniff_tls(data) if data[:1] == bytes([_HANDSHAKE]) else _sniff_plaintext(data)
    return sniffed or (SniffResult(ProtocolKind.OTHER) if len(data) == MAX_SNIFF_BYTES else None)


def split_authority(text: bytes) -> tuple[str, int | None]:
    """Split `host[:port]`, removing IPv6 brackets. The host is empty if the text is invalid."""
    match = _AUTHORITY.fullmatch(text.strip().decode("latin-1"))
    if not match or (match[3] and not 0 < int(match[3]) < 65536):
        return "", None
    return match[1] or match[2] or "", int(match[3]) if match[3] else None


def _sniff_plaintext(data: bytes) -> SniffResult | None:
    if data.startswith(b"SSH-"):
        return SniffResult(ProtocolKind.GREETING)
    if not _REQUEST_LINE.match(data):
        return None if _PARTIAL_REQUEST_LINE.fullmatch(data) else SniffResult(ProtocolKind.OTHER)
    if not (end := _END_OF_HEAD.search(data)):
        return None
    hosts = _HOST.findall(data, 0, end.end())
    name = normalize_hostname(split_authority(hosts[0])[0]) if len(hosts) == 1 else None
    requested = _PROXY_REQUEST.match(data)
    return SniffResult(ProtocolKind.HTTP, name, requested[1] if requested else None)


def _sniff_tls(data: bytes) -> SniffResult | None:
    """Parse a ClientHello, which may span several records."""
    hello, offset, records = bytearray(), 0, 0
    while len(hello) < 4 or len(hello) < 4 + int.from_bytes(hello[1:4]):
        head = data[offset : offset + 5]
        records += 1
        if not bytes([_HANDSHAKE, 3]).startswith(head[:2]) or records > _MAX_RECORDS:
            return SniffResult(ProtocolKind.OTHER)
        end = offset + 5 + int.from_bytes(head[3:])
        if len(data) < end:
            return None
        hello += data[offset + 5 : end]
        offset = end
    if hello[0] != _CLIENT_HELLO:
        return SniffResult(ProtocolKind.OTHER)
    try:
        return SniffResult(ProtocolKind.TLS, _parse_sni(bytes(hello[4 : 4 + int.from_bytes(hello[1:4])])))
    except ValueError:
        return SniffResult(ProtocolKind.TLS)


def _parse_sni(hello: bytes) -> str | None:
    """Return the SNI if there is exactly one. With two, the server might use the unchecked one."""
    offset = 2 + 32  # the version and the random bytes
    for width in 1, 2, 1:  # the session, the ciphers and the compression methods
        _, offset = _read_vector(hello, offset, width)
    extensions, _ = _read_vector(hello, offset, 2)
    found, offset = [], 0
    while offset < len(extensions):
        kind = int.from_bytes(extensions[offset : offset + 2])
        value, offset = _read_vector(extensions, offset + 2, 2)
        if kind == _SERVER_NAME:
            found.append(value)
    if len(found) != 1:
        return None
    name, end = _read_vector(found[0], 3, 2)  # after the list's length and the name's type
    return normalize_hostname(name.decode("latin-1")) if end == len(found[0]) else None


def _read_vector(data: bytes, offset: int, width: int) -> tuple[bytes, int]:
    end = offset + width + int.from_bytes(data[offset : offset + width])
    if end > len(data):
        raise ValueError("a length points past the end")
    return data[offset + width : end], end
