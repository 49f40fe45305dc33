"""Helpers that start a test web server in a sandbox and request its previews."""

import socket
from pathlib import Path

import httpx

from tests.support.client import ok
from tests.support.waiting import TIMEOUT, until

WEB, RAW = 8000, 8001


def serve(box, host="127.0.0.1", port=WEB):
    box.write("program.py", Path(__file__).with_name("program.py").read_bytes())
    box.spawn(["python3", "program.py", host, str(port)])
    until(lambda: f":{port:04X} " in box.out("cat /proc/net/tcp*"))
    return box


def preview(box, port=WEB, **params):
    return ok(box.get(f"/ports/{port}", params=params))


def url(box, port=WEB, **params):
    return preview(box, port, **params)["url"]


class _ToLoopback(httpx.HTTPTransport):
    """A transport that resolves every name to this machine."""

    def handle_request(self, request):
        extensions = {**request.extensions, "sni_hostname": request.url.host}
        local = request.url.copy_with(host="127.0.0.1")
        return super().handle_request(
            httpx.Request(
                request.method, local, headers=request.headers, stream=request.stream, extensions=extensions
            )
        )


def preview_client(verify=False):
    return httpx.Client(transport=_ToLoopback(verify=verify), timeout=TIMEOUT, trust_env=False)


def expect_preview_error(response, status, code):
    assert (response.status_code, response.json()["code"]) == (status, code), response.text
    return response.json()["message"]


def connect(port):
    return socket.create_connection(("127.0.0.1", port), TIMEOUT)


def read_to_end(connection):
    with connection.makefile("rb") as stream:
        return stream.read()


def exchange(address, text):
    """Send raw bytes and return the whole reply. PATH in them is replaced by the URL's path."""
    address = httpx.URL(address)
    with connect(address.port) as connection:
        connection.sendall(text.replace(b"PATH", address.raw_path))
        return read_to_end(connection)
