"""Compares runc and gVisor in alternating rounds. A step is timed until a command returns its output.

Run: scripts/benchmark runtimes
"""

import statistics
import time
from collections import defaultdict
from collections.abc import Callable

from tests.support.client import Box, Client, ok
from tests.support.packages import ensure_installed
from tests.support.server import running_server

ROUNDS = 11
_COOLDOWN = 0.5  # seconds for the previous step's cleanup to finish
_IDLE_PROGRAM = ["python3", "-c", "import time; print(flush=True); time.sleep(600)"]


def run_round(client: Client, times: dict[str, list[float]]) -> None:
    def timed(name: str, step: Callable[[], Box], *, run_command: bool = True) -> Box:
        time.sleep(_COOLDOWN)
        began = time.perf_counter()
        box = step()
        assert not run_command or box.out(["echo", "42"]) == "42\n"
        times[name].append(1000 * (time.perf_counter() - began))
        return box

    box = timed("Create, empty pool", client.create)
    timed("A command", lambda: box)
    box.spawn(_IDLE_PROGRAM)
    ok(timed("Fork, disk only", lambda: Box(client, box.do("fork", memory=False))).delete())
    box.do("pause")
    timed("Resume", lambda: box.do("resume") and box)
    if box.created["isolation"] == "runsc":
        ok(timed("Fork with memory", lambda: Box(client, box.do("fork", memory=True))).delete())
        timed("Hibernate, until it is durable", lambda: box.do("hibernate") and box, run_command=False)
        timed("Resume from hibernation", lambda: box.do("resume") and box)
    ok(box.delete())


def main() -> None:
    ensure_installed(runsc="runsc")
    with running_server(pool_size=0) as runc, running_server(pool_size=0, runtime="runsc") as runsc:
        clients = runc.client(), runsc.client()
        times: list[dict[str, list[float]]] = [defaultdict(list) for _ in clients]
        for round in range(ROUNDS + 1):
            for client, results in zip(clients, times, strict=True):
                run_round(client, results if round else defaultdict(list))
    print(f"| Median (slowest) of {ROUNDS} rounds | runc | runsc | Ratio |\n|---|---|---|---|")
    for name, runsc_times in times[1].items():
        runc_times = times[0].get(name)
        cells = [
            f"{statistics.median(it):.0f} ms ({max(it):.0f})" if it else ""
            for it in (runc_times, runsc_times)
        ]
        ratio = f"{statistics.median(runsc_times) / statistics.median(runc_times):.1f}" if runc_times else ""
        print(f"| {name} | {' | '.join(cells)} | {ratio} |")


if __name__ == "__main__":
    main()
