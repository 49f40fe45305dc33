"""Noisy neighbours: sandboxes that hit each resource limit, and clients that never read their responses.

Each workload returns True if it reached the limit that it tests.
"""

import json
import socket
import threading
from collections import Counter
from collections.abc import Callable
from contextlib import closing, suppress
from typing import Any
from urllib.parse import urlsplit

import httpx

from benchmarks.soak.worker import ClientFactory, RequestFailed
from tests.support.client import Box
from tests.support.server import Server

_SMALL = {"cpu": 0.1, "memory_mb": 96, "max_processes": 48, "disk_gb": 0.125, "auto_stop_minutes": 0}
_STALL_DURATION = 20  # seconds


class NoisyClients:
    def __init__(self, server: Server, key: str, stop_event: threading.Event) -> None:
        self.workloads: dict[str, Callable[[Box], bool]] = {
            "fork bomb": self._fork_bomb,
            "out of memory": self._exhaust_memory,
            "own disk full": self._fill_disk,
            "endless output": self._flood_output,
            "client that never reads": self._never_read,
        }
        self.successes = Counter(dict.fromkeys(self.workloads, 0))
        self._server, self._key, self._stop_event = server, key, stop_event

    def run_workload(self, name: str) -> None:
        with closing(ClientFactory(self._server).client(self._key)) as client:
            box = None
            while not self._stop_event.wait(1):
                with suppress(RequestFailed, httpx.HTTPError):  # these requests may fail
                    box = box or client.create(**_SMALL)
                    box.do("start")
                    self.successes[name] += self.workloads[name](box)

    def _fork_bomb(self, box: Box) -> bool:
        result = box.exec("bomb() { bomb | bomb & }; bomb; read -t 5 <> <(:)", timeout_seconds=3)
        return "Resource temporarily unavailable" in result["stderr"]

    def _exhaust_memory(self, box: Box) -> bool:
        return bool(box.exec(["tail", "/dev/zero"])["oom_killed"])

    def _fill_disk(self, box: Box) -> bool:
        return "No space left" in box.exec("cat /dev/zero >> all")["stderr"]

    def _flood_output(self, box: Box) -> bool:
        running: list[dict[str, Any]] = [it for it in box.get("/commands").json() if it["phase"] == "running"]
        if not running:
            box.spawn(["yes"])
        return any(it["output_bytes"] > 32 << 20 for it in running)

    def _never_read(self, box: Box) -> bool:
        """Request endless output, a large file and the event stream, and read none of them."""
        box.out(["truncate", "--size=1G", "large"])
        requests = [
            (f"POST {box.path}/exec/stream", json.dumps({"argv": ["yes"]})),
            (f"GET {box.path}/files/content?path=large", ""),
            ("GET /v1/events?follow=true", ""),
        ]
        url = urlsplit(self._server.url)
        connections = []
        try:
            with suppress(OSError):
                for request, body in requests:
                    connections.append(connection := socket.create_connection((url.hostname, url.port or 80)))
                    head = f"Host: here\r\nAuthorization: Bearer {self._key}\r\nContent-Length: {len(body)}"
                    connection.sendall(f"{request} HTTP/1.1\r\n{head}\r\n\r\n{body}".encode())
                answered = all(it.recv(12, socket.MSG_PEEK) == b"HTTP/1.1 200" for it in connections)
                self._stop_event.wait(_STALL_DURATION)
                return answered
            return False
        finally:
            for connection in connections:
                connection.close()
