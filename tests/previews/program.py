"""Runs in a sandbox: `program.py HOST PORT` serves HTTP, and on the next port raw TCP."""

import base64
import hashlib
import json
import socket
import socketserver
import struct
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

HOST, PORT = sys.argv[1], int(sys.argv[2])
BLOCK = bytes(range(256)) * 256
state = {"poured": 0, "streams": 0}
release = threading.Event()


class Web(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def serve(self):
        url = urlsplit(self.path)
        self.query = parse_qsl(url.query)
        if url.path != "/any-host" and self.headers["Host"] != f"localhost:{PORT}":
            return self.answer(b"wrong host", 421)
        if self.headers["Upgrade"] == "websocket":
            return self.websocket()
        return getattr(self, f"at_{url.path[1:]}", self.echo)()

    do_GET = do_HEAD = do_POST = do_PUT = serve

    def log_message(self, *_):
        pass

    def answer(self, body, status=200, headers=()):
        self.send_response(status)
        for header in [*headers, ("Content-Length", len(body))]:
            self.send_header(*header)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def body(self):
        if self.headers["Transfer-Encoding"] != "chunked":
            return self.rfile.read(int(self.headers["Content-Length"] or 0))
        pieces = []
        while piece := self.rfile.read(int(self.rfile.readline(), 16) + 2)[:-2]:
            pieces.append(piece)
        return b"".join(pieces)

    def echo(self):
        seen = {
            "method": self.command,
            "target": self.path,
            "headers": {name.lower(): value for name, value in self.headers.items()},
            "sha256": hashlib.sha256(self.body()).hexdigest(),
            "source": self.client_address[1],
            **state,
        }
        self.answer(json.dumps(seen).encode())

    def at_headers(self):
        self.answer(b"", headers=self.query)

    def at_page(self):
        self.answer(dict(self.query)["html"].encode(), headers=[("Content-Type", "text/html")])

    def at_raw(self):
        self.wfile.write(self.body())
        self.close_connection = True

    def at_once(self):
        """Keep the connection open, and close it on the next request."""
        self.answer(b"once")
        self.rfile.readline()
        self.close_connection = True

    def at_refuse(self):
        self.answer(b"too large", 413)
        time.sleep(60)

    def at_events(self):
        self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\ndata: 1\n\n")
        release.wait()
        release.clear()
        self.wfile.write(b"data: 2\n\n")
        self.close_connection = True

    def at_release(self):
        release.set()
        self.answer(b"")

    def at_silence(self):
        state["streams"] += 1
        self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
        self.rfile.read()
        state["streams"] -= 1
        self.close_connection = True

    def at_pour(self):
        blocks = int(dict(self.query)["blocks"])
        self.wfile.write(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n")
        for count in range(blocks):
            self.wfile.write(b"%x\r\n%b\r\n" % (len(BLOCK), BLOCK))
            state["poured"] = (count + 1) * len(BLOCK)
        self.wfile.write(b"0\r\nTrailer: x\r\n\r\n")

    def websocket(self):
        key = self.headers["Sec-WebSocket-Key"] + "258EAFA5-E914-47DA-95CA-C5AB0DC85B11"
        accept = base64.b64encode(hashlib.sha1(key.encode()).digest())
        protocol = b"Sec-WebSocket-Protocol: chat\r\n" if self.headers["Sec-WebSocket-Protocol"] else b""
        self.wfile.write(
            b"HTTP/1.1 101 OK\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n%b"
            b"Sec-WebSocket-Accept: %b\r\n\r\n%b" % (protocol, accept, frame(1, b"unasked"))
        )
        self.close_connection = True
        while head := self.rfile.read(2):
            kind, size = head[0] & 15, head[1] & 127
            size = int.from_bytes(self.rfile.read(2), "big") if size == 126 else size
            mask = self.rfile.read(4)
            data = bytes(byte ^ mask[at % 4] for at, byte in enumerate(self.rfile.read(size)))
            if data == b"close":
                kind, data = 8, struct.pack("!H", 4321) + b"as asked"
            self.wfile.write(frame(10, data) + frame(1, b"pinged") if kind == 9 else frame(kind, data))
            if kind == 8:
                break


def frame(kind, data):
    size = bytes([len(data)]) if len(data) < 126 else struct.pack("!BH", 126, len(data))
    return bytes([0x80 | kind]) + size + data


class Raw(socketserver.StreamRequestHandler):
    """Sends a greeting, then replies once the client has sent everything. After `late`, it closes first."""

    def handle(self):
        self.wfile.write(b"hello\n")
        data = self.rfile.readline()
        if data == b"late\n":
            self.request.shutdown(socket.SHUT_WR)
            time.sleep(0.2)
            state["late"] = len(self.rfile.read())
        else:
            self.wfile.write(hashlib.sha256(data + self.rfile.read()).hexdigest().encode())


class Server(ThreadingHTTPServer):
    address_family = socket.AF_INET6 if ":" in HOST else socket.AF_INET
    request_queue_size = 128


threading.Thread(target=Server((HOST, PORT + 1), Raw).serve_forever).start()
Server((HOST, PORT), Web).serve_forever()
