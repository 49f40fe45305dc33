"""Fake servers on loopback: a proxy that drops connections, and a server with canned responses."""

import socket
import socketserver
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler
from urllib.parse import urlsplit


@contextmanager
def _serving(handler):
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), handler) as server:
        server.daemon_threads = True
        server.url = f"http://127.0.0.1:{server.server_address[1]}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def flaky_proxy(url, *losses):
    """For each item of `losses` in order, drop the connection that is about to deliver those bytes."""
    pending = list(losses)

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            self.server.pending = pending
            with socket.create_connection(("127.0.0.1", urlsplit(url).port)) as upstream:
                threading.Thread(target=self.inward, args=[upstream], daemon=True).start()
                with suppress(OSError):
                    while data := upstream.recv(1 << 16):
                        if pending and pending[0] in data:
                            del pending[0]
                            break
                        self.request.sendall(data)
                    self.request.shutdown(socket.SHUT_RDWR)

        def inward(self, upstream):
            with suppress(OSError):
                while data := self.request.recv(1 << 16):
                    upstream.sendall(data)
                upstream.shutdown(socket.SHUT_RDWR)

    return _serving(Handler)


@contextmanager
def canned_server(status, body, headers=()):
    """Serve a fixed response. `seen` records the path and headers of each request."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.seen.append((self.path, self.headers))
            self.send_response(status)
            for header in ("Content-Length", len(body)), *headers:
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    with _serving(Handler) as server:
        server.seen = []
        yield server
