"""Measures the latency that a preview URL adds to a request.

One client calls one server, alternately directly (inside the sandbox's network namespace) and through a
private preview. Entering that namespace needs root.

Run: scripts/benchmark previews
"""

import ctypes
import os
import socket
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx

from tests.support import host
from tests.support.server import running_server
from tests.support.waiting import until

PORT = 8000
ROUNDS, REQUESTS = 20, 100
BULK = 512 << 20
_CLONE_NEWNET = 0x40000000

PROGRAM = f"""
import socket, threading
def serve(connection):
    with connection:
        while request := connection.recv(65536):
            if b"bulk" in request:
                connection.sendall(b"HTTP/1.1 200 OK\\r\\nContent-Length: {BULK}\\r\\n\\r\\n")
                for _ in range({BULK >> 20}):
                    connection.sendall(bytes(1 << 20))
            else:
                connection.sendall(b"HTTP/1.1 200 OK\\r\\nContent-Length: 1024\\r\\n\\r\\n" + bytes(1024))
listener = socket.create_server(("127.0.0.1", {PORT}))
while True:
    threading.Thread(target=serve, args=[listener.accept()[0]]).start()
"""


class Route:
    """A path to the server. Its sockets live on a separate thread, which can join another namespace."""

    def __init__(self, port: int, path: str, namespace: str | None = None) -> None:
        self._port, self._path = port, path
        self._thread = ThreadPoolExecutor(1)
        if namespace:
            with open(namespace) as file:
                failed = self._thread.submit(ctypes.CDLL(None).setns, file.fileno(), _CLONE_NEWNET).result()
            if failed:
                raise SystemExit("cannot enter the sandbox's network namespace. Run this as root.")

    def times(self, work: Callable[["Route"], list[float]]) -> list[float]:
        return self._thread.submit(work, self).result()

    def keep_alive(self) -> list[float]:
        with self._connect() as connection:
            self._get(connection)
            return [_timed(lambda: self._get(connection)) for _ in range(REQUESTS)]

    def new_connections(self) -> list[float]:
        def once() -> None:
            with self._connect() as connection:
                self._get(connection)

        return [_timed(once) for _ in range(REQUESTS)]

    def bulk(self) -> list[float]:
        with self._connect() as connection:
            return [_timed(lambda: self._get(connection, "bulk", BULK))]

    def _connect(self) -> socket.socket:
        return socket.create_connection(("127.0.0.1", self._port))

    def _get(self, connection: socket.socket, name: str = "", size: int = 1024) -> None:
        connection.sendall(f"GET {self._path}{name} HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n".encode())
        head, _, body = connection.recv(65536).partition(b"\r\n\r\n")
        assert head.startswith(b"HTTP/1.1 200"), head
        size -= len(body)
        while size:
            size -= (count := len(connection.recv(1 << 18)))
            assert count, "the response ended early"


def _timed(work: Callable[[], None]) -> float:
    began = time.perf_counter()
    work()
    return 1000 * (time.perf_counter() - began)


def _compare(routes: list[Route], work: Callable[[Route], list[float]], rounds: int) -> list[list[float]]:
    times: list[list[float]] = [[] for _ in routes]
    for _ in range(rounds):
        for route, samples in zip(routes, times, strict=True):
            samples += route.times(work)
    return times


def _peak_mib(pid: int) -> float:
    return int(Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024


def main() -> None:
    with running_server() as server:
        box = server.client().create()
        box.spawn(["python3", "-c", PROGRAM])
        url = httpx.URL(box.get(f"/ports/{PORT}").json()["url"])
        until(lambda: httpx.get(url, trust_env=False).is_success)
        sandbox_pid = next(
            pid
            for pid in host.processes(server.data_dir)
            if b"bulk" in Path(f"/proc/{pid}/cmdline").read_bytes()
        )
        routes = [Route(PORT, "/", f"/proc/{sandbox_pid}/ns/net"), Route(url.port, url.path)]

        print(f"{os.cpu_count()} cores, load {os.getloadavg()[0]:.1f}")
        for name, work in (
            ("keep-alive connection", Route.keep_alive),
            ("new connection", Route.new_connections),
        ):
            direct, preview = (statistics.quantiles(each, n=100) for each in _compare(routes, work, ROUNDS))
            print(
                f"{name}: direct {direct[49]:.2f} ms, preview {preview[49]:.2f} ms, "
                f"added {preview[49] - direct[49]:.2f} ms (p99 {preview[98] - direct[98]:.2f} ms)"
            )
        before = _peak_mib(server.process.pid)
        direct, preview = (BULK / 1000 / statistics.median(each) for each in _compare(routes, Route.bulk, 3))
        print(f"download: direct {direct:.0f} MB/s, preview {preview:.0f} MB/s")
        print(f"the server's peak memory grew by {_peak_mib(server.process.pid) - before:.1f} MiB")


if __name__ == "__main__":
    main()
