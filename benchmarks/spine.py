"""Sandlot beside Docker Engine: the same image, each through its HTTP API, in one run.

Run as root: .venv/bin/python -m benchmarks.spine
"""

import hashlib
import os
import statistics
import time
from collections.abc import Callable
from pathlib import Path

from benchmarks.docker_engine import Docker, running_docker
from sandlot.backends.local.cache import FIRST_ID
from tests.support import host
from tests.support.client import Client, ok
from tests.support.server import Server, running_server
from tests.support.waiting import until

ROUNDS = 30
COMMANDS = 5  # in each round
IDLE_SANDBOXES = 20
ECHO = ["echo", "42"]
_REST = 0.3  # seconds for one engine's clearing up to end before the other is timed


class Sandlot:
    def __init__(self, server: Server) -> None:
        self._client: Client = server.client()

    def create(self) -> str:
        return str(self._client.create(env={"OWN": "value"}, memory_mb=2000).path)

    def run(self, path: str, argv: list[str]) -> str:
        return str(ok(self._client.post(f"{path}/exec", json={"argv": argv}))["stdout"])

    def pause(self, path: str) -> None:
        ok(self._client.post(f"{path}/pause"))

    def resume(self, path: str) -> None:
        ok(self._client.post(f"{path}/resume"))

    def delete(self, path: str) -> None:
        ok(self._client.delete(path))


def one_round(engine: Sandlot | Docker, times: dict[str, list[float]]) -> None:
    def timed(name: str, before: Callable[[], str], rest: float = _REST) -> str:
        time.sleep(rest)
        began = time.perf_counter()
        id = before()
        assert engine.run(id, ECHO) == "42\n"
        times.setdefault(name, []).append(1000 * (time.perf_counter() - began))
        return id

    id = timed("create", engine.create)
    time.sleep(_REST)
    for name, rest in ("command", 0), ("rested", 0.02):
        for _ in range(COMMANDS):
            timed(name, lambda: id, rest)
    engine.pause(id)
    timed("resume", lambda: engine.resume(id) or id)
    engine.delete(id)


def kibibytes(file: str, *fields: str) -> int:
    lines = Path(file).read_text().splitlines()
    return sum(int(line.split()[1]) for line in lines if line.startswith(fields))


def idle_memory(server: Server) -> float:
    """Private MiB of each sandbox's processes, once it has run a command."""
    engine = Sandlot(server)
    paths = [engine.create() for _ in range(IDLE_SANDBOXES)]
    for path in paths:
        engine.run(path, ECHO)
    pids = {
        pid
        for group in host.cgroups(server.data_dir)
        for pid in Path(group, "cgroup.procs").read_text().split()
    }
    total = sum(kibibytes(f"/proc/{pid}/smaps_rollup", "Private_Clean", "Private_Dirty") for pid in pids)
    for path in paths:
        engine.delete(path)
    return total / 1024 / IDLE_SANDBOXES


def transfer(server: Server) -> tuple[float, float, float]:
    """MB/s in, MB/s out, and the MiB by which the server's peak memory passed its size before."""
    box, piece, status = server.client().create(), os.urandom(1 << 20), f"/proc/{server.process.pid}/status"
    Path(f"/proc/{server.process.pid}/clear_refs").write_text("5")  # forget the peak so far
    before, began = kibibytes(status, "VmRSS"), time.perf_counter()
    box.write("big", (piece for _ in range(1024)))
    written, sent, received = time.perf_counter(), hashlib.sha1(), hashlib.sha1()
    with box.stream("GET", "/files/content?path=big") as response:
        for data in response.iter_raw():
            received.update(data)
    read = time.perf_counter()
    for _ in range(1024):
        sent.update(piece)
    assert sent.digest() == received.digest()
    ok(box.delete())
    return (
        2**30 / 1e6 / (written - began),
        2**30 / 1e6 / (read - written),
        (kibibytes(status, "VmHWM") - before) / 1024,
    )


def main() -> None:
    with running_server(pool_size=4) as warm, running_server() as cold, host.scratch_dir() as directory:
        [rootfs] = cold.data_dir.glob("local/images/*/rootfs")
        with running_docker(directory, rootfs, FIRST_ID) as docker:
            until(lambda: ok(warm.client().get("/v1/pools"))[0]["ready"] == 4)
            engines: dict[str, Sandlot | Docker] = {
                "warm": Sandlot(warm),
                "cold": Sandlot(cold),
                "docker": docker,
            }
            times: dict[str, dict[str, list[float]]] = {name: {} for name in engines}
            for round in range(ROUNDS + 1):
                for name, engine in engines.items():
                    one_round(engine, times[name] if round else {})
            version = docker.call("GET", "/version").json()["Version"]

        print(f"| Median (slowest) of {ROUNDS} rounds | Sandlot | Docker {version} | Times faster |")
        print("|---|---|---|---|")
        for title, name, step in [
            ("Create to first output, from the pool", "warm", "create"),
            ("Create to first output, empty pool", "cold", "create"),
            ("A command, one after another", "warm", "command"),
            ("A command, after 20 ms of rest", "warm", "rested"),
            ("Resume to first output", "warm", "resume"),
        ]:
            ours, theirs = times[name][step], times["docker"][step]
            cells = [f"{statistics.median(each):.1f} ms ({max(each):.1f})" for each in (ours, theirs)]
            ratio = statistics.median(theirs) / statistics.median(ours)
            print(f"| {title} | {' | '.join(cells)} | {ratio:.1f} |")
        print(f"\nPrivate memory of an idle sandbox: {idle_memory(cold):.1f} MiB")
        print(
            "A 1 GiB file: {:.0f} MB/s in, {:.0f} MB/s out; the server grew by {:.1f} MiB".format(
                *transfer(cold)
            )
        )


if __name__ == "__main__":
    main()
