"""Runs the soak test. Exits with 1 if data is lost, a resource leaks, or a well-behaved client starves."""

import argparse
import itertools
import math
import random
import signal
import statistics
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, suppress
from functools import partial

from benchmarks.soak import data_disk, host_resources
from benchmarks.soak.faults import Faults
from benchmarks.soak.noisy_clients import NoisyClients
from benchmarks.soak.worker import Worker
from benchmarks.stats import StealTime, Timings, print_table, read_proc_kib
from sandlot.backends.local.disks import filesystems
from tests.apis.api_clients import APIS
from tests.support import host
from tests.support.client import ok
from tests.support.server import Server
from tests.support.waiting import until

_FAULT_PHASE = 0.65  # fraction of the run with server kills. The rest is for watching the server's memory.
_DISK_FILL_TIMES = 0.15, 0.4, 0.67  # when the disk fills, as fractions of the run
_AGENT_KILL_INTERVAL = 6  # seconds
_MIN_UPTIME = 1.5  # seconds between starting the server and killing it again
_MAX_MEMORY_GROWTH = 1.05  # largest allowed ratio of the server's late to early memory use
_MAX_UNSERVED = 60  # longest allowed gap between a client's successful steps, in seconds
_POOL = 4
_SETTINGS = {
    "pool_size": _POOL,
    "memory_floor_percent": None,
    "memory_reap_percent": None,
    "quota_persistent": 20,
    "quota_ephemeral": 20,
    "quota_disk_gb": 200,
}


class Soak:
    def __init__(self, server: Server, options: argparse.Namespace) -> None:
        self.problems: list[str] = []
        self._server, self._seconds, self._kills = server, options.minutes * 60, options.kills
        self._rng = random.Random(options.seed)
        self._stop_event = threading.Event()
        self._faults = Faults(server, self._rng)
        self._memory: list[float] = []  # MiB, sampled every second after the server kills
        with closing(server.client()) as operator:
            self._noisy_clients = NoisyClients(server, operator.new_key(), self._stop_event)
            self._workers = [
                Worker(server, operator.new_key(), api, self._faults, random.Random(self._rng.random()))
                for api in itertools.islice(itertools.cycle(APIS), options.clients)
            ]

    def run(self) -> None:
        before = self._idle_resources(None)
        self._began = time.monotonic()
        jobs: list[Callable[[], None]] = [self._kill_agents, self._fill_disk]
        jobs += [partial(worker.work, self._stop_event) for worker in self._workers]
        jobs += [partial(self._noisy_clients.run_workload, name) for name in self._noisy_clients.workloads]
        with ThreadPoolExecutor(len(jobs)) as threads:
            try:
                running: list[Future[None]] = [threads.submit(job) for job in jobs]
                self._kill_servers()
                self._watch_memory()
            finally:
                self._stop_event.set()
            self._ended = time.monotonic()
            for job in running:
                job.result()
            list(threads.map(Worker.finish, self._workers))
        self._report(before, self._idle_resources(before))

    def _wait_for(self, fraction: float) -> bool:
        """Wait until this fraction of the run has passed. Return False if the run stopped first."""
        return not self._stop_event.wait(self._began + fraction * self._seconds - time.monotonic())

    def _kill_servers(self) -> None:
        for number in range(self._kills):
            self._wait_for(_FAULT_PHASE * (number + self._rng.uniform(0.3, 0.8)) / self._kills)
            self._faults.kill_server()
            time.sleep(_MIN_UPTIME)

    def _kill_agents(self) -> None:
        """Kill agents in half of the clients' sandboxes. The other half must not be affected."""
        while not self._stop_event.wait(_AGENT_KILL_INTERVAL):
            self._faults.kill_agent([it.id for it in self._workers[len(self._workers) // 2 :] if it.id])

    def _fill_disk(self) -> None:
        for fraction in _DISK_FILL_TIMES:
            if self._wait_for(fraction):
                self._faults.fill_disk()

    def _watch_memory(self) -> None:
        """Sample the server's memory for the whole final phase, even if the kills ran late."""
        for _ in range(math.ceil((1 - _FAULT_PHASE) * self._seconds)):
            time.sleep(1)
            self._memory.append(read_proc_kib(f"/proc/{self._server.process.pid}/status", "VmRSS") / 1024)

    def _idle_resources(self, expected: dict[str, int] | None) -> dict[str, int]:
        """Delete all sandboxes, wait for cleanup and a full pool, and count the server's host resources."""
        with closing(self._server.client()) as operator:
            for id in operator.ids(all=True):
                ok(operator.delete(f"/v1/sandboxes/{id}"))
            until(lambda: ok(operator.get("/v1/pools"))[0]["ready"] == _POOL, 90)
        time.sleep(1)
        with suppress(AssertionError):
            until(lambda: expected in (None, host_resources.count(self._server)), 30)
        return host_resources.count(self._server)

    def _report(self, before: dict[str, int], after: dict[str, int]) -> None:
        faults, workers, problems = self._faults, self._workers, self.problems
        done = sum((worker.done for worker in workers), Counter[str]())
        success_times = [[self._began, *worker.served_at, self._ended] for worker in workers]
        longest_gap = max(
            later - earlier for times in success_times for earlier, later in itertools.pairwise(times)
        )
        third = len(self._memory) // 3  # the first third is warm-up, and is ignored
        early, late = statistics.median(self._memory[third:-third]), statistics.median(self._memory[-third:])
        restart_times = Timings(1000 * (end - start) for start, end in faults.down)
        rows = {
            "Seconds": round(self._ended - self._began),
            "Server kills": len(faults.down),
            "Restart time: median (p99), ms": restart_times,
            "Agent kills": len(faults.agents_killed),
            "Disk-full periods": len(faults.full),
            **{f"Noisy client: {name}": count for name, count in self._noisy_clients.successes.items()},
            **{f"Acknowledged: {name}": count for name, count in sorted(done.items())},
            "Steps interrupted by a fault": sum(worker.expected_failures for worker in workers),
            "A command: median (p99), ms": Timings(each for worker in workers for each in worker.commands),
            "Longest gap between a client's successful steps, s": round(longest_gap, 1),
            "Server memory in the middle and last third of the final phase, MiB": f"{early:.1f}, {late:.1f}",
            **{f"Before and after: {name}": f"{count}, {after[name]}" for name, count in before.items()},
        }
        print_table(["Soak", ""], rows.items())
        problems += [problem for worker in workers for problem in worker.problems]
        problems += [f"LEAKED: {name}" for name in before if after[name] > before[name]]
        problems += [
            f"noisy client never reached its limit: {name}"
            for name, count in self._noisy_clients.successes.items()
            if not count
        ]
        problems += ["no agent was killed"] * (not faults.agents_killed)
        problems += [f"the server's memory grew to {late:.1f} MiB"] * (late > early * _MAX_MEMORY_GROWTH)
        problems += [f"a client had no successful step for {longest_gap:.0f} s"] * (
            longest_gap > _MAX_UNSERVED
        )


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/soak", description=__doc__)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--kills", type=int, default=50, help="how many times to kill the server")
    parser.add_argument("--clients", type=int, default=32)
    parser.add_argument("--seed", type=int, default=1, help="random seed for the clients and the faults")
    options, steal = parser.parse_args(), StealTime()
    for number in signal.SIGTERM, signal.SIGHUP:  # clean up on these signals, as on Ctrl-C
        signal.signal(number, signal.default_int_handler)
    with host.scratch_dir() as directory:
        server, image = Server(directory, _SETTINGS), directory / "data.img"
        with data_disk.mounted(image, server.data_dir):
            try:
                (soak := Soak(server.start(), options)).run()
            finally:
                server.close()
            leftovers = host.cgroups(server.data_dir) + host.processes(server.data_dir)
            problems = soak.problems + [f"LEAKED: the cgroup or process {it}" for it in leftovers]
        if not filesystems.wait_detached(image):
            problems.append("LEAKED: a mount, a loop device or a descriptor still holds the data disk")
        problems += [
            f"in the server's log: {line['exception']}" for line in server.log() if "exception" in line
        ]
    print(f"\n{steal}")
    for problem, count in Counter(problems).most_common(100):
        print(f"{count} x {problem}")
    sys.exit(f"The soak test failed with {len(problems)} problems." if problems else 0)


if __name__ == "__main__":
    main()
