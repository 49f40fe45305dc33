"""The HTTP client that is used to time every engine.

Like a load generator, it only sends and parses, so that its own overhead barely affects the timings.
"""

import json
import socket
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import httptools


class _Response:
    def __init__(self) -> None:
        self.pieces: list[bytes] = []
        self.on_body = self.pieces.append
        self.complete = False

    def on_message_complete(self) -> None:
        self.complete = True


class Connection:
    """A keep-alive connection. Not thread-safe."""

    def __init__(self, address: str | Path, key: str = "") -> None:
        self._address = address
        self._headers = "Host: localhost\r\n" + (key and f"Authorization: Bearer {key}\r\n")
        self._socket: socket.socket | None = None

    def call(self, method: str, path: str, **body: Any) -> Any:
        response = self.send(method, path, json.dumps(body).encode() if body else b"")
        return json.loads(response) if response else None

    def send(self, method: str, path: str, body: bytes) -> bytes:
        headers = f"Content-Type: application/json\r\nContent-Length: {len(body)}"
        return self._exchange(f"{method} {path}", headers, body, ())

    def upload(self, path: str, pieces: Iterable[bytes]) -> None:
        chunks = (b"%x\r\n%b\r\n" % (len(piece), piece) for part in (pieces, [b""]) for piece in part)
        self._exchange(f"POST {path}", "Transfer-Encoding: chunked", b"", chunks)

    def close(self) -> None:
        if self._socket:
            self._socket.close()
            self._socket = None

    def _exchange(self, request: str, headers: str, body: bytes, body_chunks: Iterable[bytes]) -> bytes:
        self._socket = connection = self._socket or self._connect()
        connection.sendall(f"{request} HTTP/1.1\r\n{self._headers}{headers}\r\n\r\n".encode() + body)
        for piece in body_chunks:
            connection.sendall(piece)
        parser = httptools.HttpResponseParser(response := _Response())
        while not response.complete and (data := connection.recv(1 << 16)):
            parser.feed_data(data)
        if not response.complete:  # Docker ends exec output by closing the connection
            self.close()
        content = b"".join(response.pieces)
        if not 200 <= parser.get_status_code() < 300:
            raise RuntimeError(f"{request}: {parser.get_status_code()} {content!r}")
        return content

    def _connect(self) -> socket.socket:
        if isinstance(self._address, Path):
            connection = socket.socket(socket.AF_UNIX)
            connection.connect(str(self._address))
            return connection
        url = urlsplit(self._address)
        return socket.create_connection((url.hostname, url.port or 80))
