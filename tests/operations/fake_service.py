"""A loopback HTTP service that acts as a webhook receiver, an identity provider or a quota source."""

import json
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace


class _Handler(BaseHTTPRequestHandler):
    def respond(self):
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        request = SimpleNamespace(path=self.path, headers=self.headers, body=body)
        answer = self.server.answer
        self.server.requests.append(request)
        status, content = answer(request) if callable(answer) else answer
        content = content if isinstance(content, bytes) else json.dumps(content).encode()
        with suppress(OSError):  # the client may have heard enough
            self.send_response(status)
            self.send_header("content-length", str(len(content)))
            self.send_header("location", f"{self.server.url}/moved")
            self.end_headers()
            self.wfile.write(content)

    do_GET = do_POST = respond

    def log_message(self, *_):
        pass


@contextmanager
def running_service(answer=(200, b""), tls=None):
    """`answer` is a status and a body, or a function of the request that gives them. It may be changed."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as peer:
        if tls:
            peer.socket = tls.wrap_socket(peer.socket, server_side=True)
        peer.answer, peer.requests = answer, []
        peer.url = f"{'https' if tls else 'http'}://127.0.0.1:{peer.server_port}"
        threading.Thread(target=peer.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield peer
        finally:
            peer.shutdown()
