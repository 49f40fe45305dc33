"""Measures the overhead of the egress gateway.

The same program downloads from a test host, alternately on the host and in a sandbox. Then a command is
timed in another sandbox, both with and without such downloads running.

Run: scripts/benchmark egress
"""

import os
import socketserver
import statistics
import subprocess
import sys
import time

from tests.support.client import Box
from tests.support.fake_internet import FakeInternet, fake_internet
from tests.support.server import running_server

ROUNDS, COMMANDS = 5, 200
SIZE = 2 << 30

DOWNLOAD = """
import socket, sys, time
for _ in range(int(sys.argv[3])):
    began, buffer, total = time.perf_counter(), bytearray(1 << 20), 0
    with socket.create_connection((sys.argv[1], 80)) as connection:
        connection.sendall(f"GET /{sys.argv[2]} HTTP/1.0\\r\\nHost: bulk.test\\r\\n\\r\\n".encode())
        while count := connection.recv_into(buffer):
            total += count
    assert total > int(sys.argv[2])
    print(total / (time.perf_counter() - began) / 1e9)
"""


class BulkHandler(socketserver.BaseRequestHandler):
    def handle(self) -> None:
        size, block = int(self.request.recv(4096).split()[1][1:]), bytes(1 << 20)
        self.request.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % size)
        for _ in range(size >> 20):
            self.request.sendall(block)


def serve_in_subprocess(net: FakeInternet, address: str) -> int:
    """Fork the download server, so that it does not share the GIL with the timing code. Return its pid."""
    with net.outside.entered(), socketserver.ThreadingTCPServer((address, 80), BulkHandler) as server:
        server.handle_error = lambda *_: None  # type: ignore[method-assign]
        if not (pid := os.fork()):
            server.serve_forever()
    return pid


def latencies(box: Box) -> list[float]:
    times = []
    for _ in range(COMMANDS):
        time.sleep(0.005)
        began = time.perf_counter()
        box.out(["true"])
        times.append(1000 * (time.perf_counter() - began))
    return times


def measure(net: FakeInternet, address: str) -> None:
    def download(times: int) -> list[str]:
        return ["-c", DOWNLOAD, address, str(SIZE), str(times)]

    with running_server(net.wrapper()) as server:
        api = server.client()
        boxes = {
            "default policy": api.create(),
            "allowed by name": api.create(network={"default": "deny", "allow": ["bulk.test"]}),
        }
        speeds: dict[str, list[float]] = {name: [] for name in ("direct", *boxes)}
        for _ in range(ROUNDS):
            speeds["direct"].append(float(subprocess.check_output([sys.executable, *download(1)])))
            for name, box in boxes.items():
                speeds[name].append(float(box.out(["python3", *download(1)])))
        direct = statistics.median(speeds["direct"])
        for name, samples in speeds.items():
            print(
                f"{name:16} {(speed := statistics.median(samples)):5.2f} GB/s, {speed / direct:.2f} of direct"
            )

        busy, quiet = boxes.values()
        idle = latencies(quiet)
        command = busy.spawn(["python3", *download(100)])
        time.sleep(0.5)
        loaded = latencies(quiet)
        assert busy.get(command).json()["exit_code"] is None, "the download ended early"
        for name, quantile in ("median", 9), ("95th percentile", 18):
            before, during = (statistics.quantiles(times, n=20)[quantile] for times in (idle, loaded))
            print(f"command, {name}: {before:.2f} ms idle, {during:.2f} ms busy, {during / before:.1f}x")


def main() -> None:
    print(f"{os.cpu_count()} cores, load {os.getloadavg()[0]:.1f}")
    with fake_internet() as net, net.machine.entered():
        pid = serve_in_subprocess(net, address := net.add("bulk.test"))
        try:
            measure(net, address)
        finally:
            os.kill(pid, 9)
            os.waitpid(pid, 0)


if __name__ == "__main__":
    main()
