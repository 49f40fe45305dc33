"""Measures forking a sandbox that has written 100 MB, compared with writing and fsyncing 100 MB.

Run: scripts/benchmark fork
"""

import os
import statistics
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from tests.support.client import Box, ok
from tests.support.server import running_server

ROUNDS = 9
SIZE = 100_000_000
_COOLDOWN = 0.5  # seconds for the previous step's cleanup to finish


def main() -> None:
    times: dict[str, list[float]] = defaultdict(list)

    @contextmanager
    def timed(name: str) -> Iterator[None]:
        time.sleep(_COOLDOWN)
        began = time.perf_counter()
        yield
        times[name].append(1000 * (time.perf_counter() - began))

    data = os.urandom(SIZE)
    with running_server() as server:
        client = server.client()
        for _ in range(ROUNDS):
            with timed("write and fsync on the host"), open(server.data_dir / "plain", "wb") as file:
                file.write(data)
                os.fsync(file.fileno())
            os.unlink(file.name)
            source = client.create()
            digest = source.out(f"head -c {SIZE} /dev/urandom | tee data | md5sum")
            for name in "fork, data not yet flushed", "fork, data flushed":
                with timed(name):
                    fork = Box(client, source.do("fork"))
                assert fork.out("md5sum < data") == digest
                ok(fork.delete())
            with timed("snapshot"):
                source.do("snapshots")
            source.do("purge")
    baseline = statistics.median(times["write and fsync on the host"])
    print(f"{'ms':30}{'median':>8}{'worst':>8}{'ratio':>8}")
    for name, samples in times.items():
        median = statistics.median(samples)
        print(f"{name:30}{median:8.0f}{max(samples):8.0f}{median / baseline:8.1f}")


if __name__ == "__main__":
    main()
