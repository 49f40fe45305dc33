"""Compares a tenant that has 1,000 running and 10,000 stopped sandboxes with a tenant that has 10."""

import argparse
import asyncio
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from uuid import UUID

from benchmarks.engines import Sandlot
from benchmarks.stats import StealTime, Timings, print_table, read_proc_kib
from sandlot.backends.local.disks import loop_devices
from sandlot.core.pools.pool import new_machine_name
from sandlot.model import ids
from sandlot.store.sqlite import SqliteStore
from tests.support import host
from tests.support.server import Server, running_server

_FEW = 10
_ROUNDS = 50
_COOLDOWN = 0.2  # seconds
_IDLE_WARMUP = 25  # seconds for the server to sample each sandbox twice and find it idle
_IDLE_WINDOW = 60  # seconds; the server samples each idle sandbox once in this time
_LONG_IDLE_TIMEOUT = {"auto_stop_minutes": 600}

TimingsByStep = defaultdict[str, Timings]


def start_many(engine: Sandlot, count: int) -> list[str]:
    def start(batch: int) -> list[str]:
        client = engine.clone()
        return [client.echo(client.create(**_LONG_IDLE_TIMEOUT)) for _ in range(batch, count, 4)]

    with ThreadPoolExecutor(4) as threads:
        return [id for batch in threads.map(start, range(4)) for id in batch]


def add_stopped(server: Server, engine: Sandlot, count: int) -> None:
    """Add stopped sandboxes by copying one's record and disk while the server is down. The API is slower."""

    async def copy(id: UUID) -> UUID:
        store, machines = SqliteStore(server.data_dir / "sandlot.db"), server.data_dir / "local/machines"
        original = await store.get(id)
        assert original
        copies = [
            replace(
                original,
                id=ids.new_id(),
                name=f"copy-{number}",
                machine=new_machine_name(),
                created_at=time.time(),
            )
            for number in range(count - 1)
        ]
        for record in copies:
            (machines / record.machine).mkdir()
            for name in "disk.img", "machine.json":
                loop_devices.copy(machines / original.machine / name, machines / record.machine / name)
        await asyncio.gather(*map(store.save, copies))
        await store.close()
        return [original, *copies][-1].id

    engine.http.call("POST", f"/v1/sandboxes/{(id := engine.echo(engine.create()))}/stop")
    engine.http.close()
    server.end()
    last = str(asyncio.run(copy(UUID(id.removeprefix("sb-")))))
    began = time.monotonic()
    server.start()
    print(f"With all of them, the server starts in {time.monotonic() - began:.1f} s.")
    engine.resume(last)  # proves that the copies work
    engine.http.call("POST", f"/v1/sandboxes/{engine.echo(last)}/stop")


def measure(tenants: list[tuple[Sandlot, list[str]]]) -> list[TimingsByStep]:
    """Time each step, alternating between tenants. Gets and commands cycle through ten sandboxes."""
    results = [TimingsByStep(Timings) for _ in tenants]
    for number in range(_ROUNDS):
        for (engine, running), steps in zip(tenants, results, strict=True):
            get, id = partial(engine.http.call, "GET"), running[number % _FEW * len(running) // _FEW]
            reads: dict[str, Callable[[], object]] = {
                "Get": partial(get, f"/v1/sandboxes/{id}"),
                "List a page of 10": partial(get, "/v1/sandboxes?limit=10"),
                "List a page of 10 running": partial(get, "/v1/sandboxes?limit=10&state=running"),
                "A command": partial(engine.echo, id),
            }
            for name, read in reads.items():
                steps[name].measure(read, _COOLDOWN / 10)
            for name, options in ("from the pool", {}), ("cold", {"disk_gb": 4}):
                times = steps[f"Create to first output, {name}"]
                engine.delete(
                    times.measure(lambda it=engine, options=options: it.echo(it.create(**options)), _COOLDOWN)
                )
    return results


def idle_cpu_usage(server: Server) -> float:
    """Return the fraction of one core that the idle server and its gateway use."""
    pids = server.process.pid, int((server.data_dir / "local/gateway.pid").read_text())

    def seconds() -> float:
        files = [file for pid in pids for file in Path(f"/proc/{pid}/task").glob("*/schedstat")]
        return sum(int(file.read_text().split()[0]) for file in files) / 1e9

    time.sleep(_IDLE_WARMUP)
    before = seconds()
    time.sleep(_IDLE_WINDOW)
    return (seconds() - before) / _IDLE_WINDOW


def private_memory(server: Server) -> float:
    """Return the average private memory of a sandbox's processes, in MiB."""
    pid_lists = {Path(group, "cgroup.procs").read_text() for group in host.cgroups(server.data_dir)}
    files = [f"/proc/{pid}/smaps_rollup" for pids in pid_lists for pid in pids.split()]
    return (
        sum(read_proc_kib(file, "Private_Clean", "Private_Dirty") for file in files) / 1024 / len(pid_lists)
    )


def _compare(times: Timings, base: Timings) -> tuple[Timings, str]:
    return base, f"{times.median / base.median:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--running", type=int, default=1000)
    parser.add_argument("--stopped", type=int, default=10_000)
    options, steal = parser.parse_args(), StealTime()
    with running_server(pool_size=4) as small, running_server(pool_size=4) as large:
        few, many = Sandlot.for_new_tenant(small), Sandlot.for_new_tenant(large)
        few_ids = start_many(few, _FEW)
        [alone] = measure([(few, few_ids)])

        free, began = read_proc_kib("/proc/meminfo", "MemAvailable"), time.monotonic()
        running = start_many(many, options.running)
        used = (free - read_proc_kib("/proc/meminfo", "MemAvailable")) / 1024 / options.running
        print(
            f"{options.running:,} were started, and each ran a command, in {time.monotonic() - began:.0f} s."
        )
        print(
            f"Each has {private_memory(large):.1f} MiB of private memory, and uses {used:.1f} MiB in total."
        )
        add_stopped(large, many, options.stopped)
        print(f"Idle, the server and its gateway use {idle_cpu_usage(large):.2%} of a core.")
        print(f"The server uses {read_proc_kib(f'/proc/{large.process.pid}/status', 'VmRSS') >> 10} MiB.")
        for engine in few, many:
            engine.http.close()  # the server has closed the idle connection by now
        alongside, loaded = measure([(few, few_ids), (many, running)])
        for id in running:
            many.echo(id)

        loaded_title = f"{options.running:,} running, {options.stopped:,} stopped"
        print_table(
            ["Median (p99), in ms", loaded_title, "10, at the same time", "Ratio", "10, beforehand", "Ratio"],
            [
                [name, times, *_compare(times, alongside[name]), *_compare(times, alone[name])]
                for name, times in loaded.items()
            ],
        )
        print(f"\n{steal}")


if __name__ == "__main__":
    main()
