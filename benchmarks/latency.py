"""Compares the latency of Sandlot and Docker Engine, using the same image and each one's HTTP API.

The engines alternate. Bare runc and unshare are measured too, as baselines.
"""

import argparse
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from benchmarks import chart
from benchmarks.baselines import Runc, Unshare
from benchmarks.docker_engine import running_docker
from benchmarks.engines import Engine, Sandlot
from benchmarks.stats import StealTime, Timings, print_table
from sandlot.backends.local.images.cache import FIRST_ID
from tests.support import host
from tests.support.client import ok
from tests.support.server import running_server

_POOL = 4  # the default
_COOLDOWN = 0.2  # seconds before each series of steps
_COOLDOWN_PER_SANDBOX = 0.1  # extra seconds per create or delete, for its background work to finish

POOLED = "Create to first output, from the pool"
COLD = "Create to first output, empty pool"
COMMAND = "One command"
RESUME = "Resume to first output"
REPEATS = {POOLED: _POOL, COLD: _POOL, COMMAND: 10, RESUME: 4}
BURSTS = {"20 creates at once, empty pool": 20, "100 creates at once, empty pool": 100}

TimingsByStep = defaultdict[str, Timings]


def create(engine: Engine, times: Timings) -> list[str]:
    time.sleep(_COOLDOWN + _COOLDOWN_PER_SANDBOX)
    return [id for _ in range(_POOL) if (id := times.measure(engine.first_output))]


def time_commands(engine: Engine, ids: list[str], steps: TimingsByStep) -> None:
    id = ids[0]
    try:
        time.sleep(_COOLDOWN + _COOLDOWN_PER_SANDBOX * len(ids))
        for _ in range(REPEATS[COMMAND]):
            steps[COMMAND].measure(partial(engine.echo, id))
        for number in range(REPEATS[RESUME]):
            engine.pause(id)
            steps[RESUME].measure(lambda: (engine.resume(id), engine.echo(id)), 0 if number else _COOLDOWN)
    finally:
        for sandbox_id in ids:
            engine.delete(sandbox_id)


def burst(engine: Engine, count: int, times: Timings) -> None:
    """Time `count` concurrent creates, each on its own connection, until all have printed output."""
    clients = [engine.clone() for _ in range(count)]
    with ThreadPoolExecutor(count) as threads:
        ids = times.measure(lambda: list(threads.map(lambda it: it.first_output(), clients)), _COOLDOWN)
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda client, id: id and client.delete(id), clients, ids))
    time.sleep(1 + _COOLDOWN_PER_SANDBOX * count / 4)


def compare(pooled: Engine, engines: dict[str, Engine], rounds: int) -> dict[str, dict[str, Timings]]:
    """Time every step on every engine. `pooled` replaces the first engine in steps that may use a pool."""
    steps = {name: TimingsByStep(Timings) for name in engines}
    (ours, cold), *others = engines.items()
    for number in range(-1, rounds):
        # The first round only warms the caches, so its timings are discarded.
        results = steps if number >= 0 else {name: TimingsByStep(Timings) for name in engines}
        time_commands(pooled, create(pooled, results[ours][POOLED]), results[ours])
        for id in create(cold, results[ours][COLD]):
            cold.delete(id)
        for name, engine in others:
            time_commands(engine, create(engine, results[name][COLD]) or [engine.create()], results[name])
    for step, count in BURSTS.items():
        for _ in range(max(1, rounds // (6 if count < 100 else 10))):
            for name, engine in engines.items():
                burst(engine, count, steps[name][step])
    for name, _ in others:
        steps[name][POOLED] = steps[name][COLD]
    return {step: {name: steps[name][step] for name in engines} for step in (*REPEATS, *BURSTS)}


def report(rows: dict[str, dict[str, Timings]]) -> None:
    def row(step: str, ours: Timings, theirs: Timings, *baselines: Timings) -> list[object]:
        return [step, ours, theirs, f"{theirs.median / ours.median:.1f}", *baselines]

    ours, theirs, *baselines = rows[COLD]
    header = [ours, theirs, "Times faster", *baselines]
    print_table(["Median (p99), in ms", *header], [row(name, *it.values()) for name, it in rows.items()])
    firsts = {name: [Timings(it[::count]) for it in rows[name].values()] for name, count in REPEATS.items()}
    print_table(
        ["Only the first after an idle period", *header], [row(name, *it) for name, it in firsts.items()]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=30)
    parser.add_argument("--chart", type=Path, help="where to write the chart, as SVG")
    options, steal = parser.parse_args(), StealTime()
    with running_server(pool_size=_POOL) as warm, running_server() as cold, host.scratch_dir() as directory:
        [rootfs] = cold.data_dir.glob("local/images/*/rootfs")
        with running_docker(directory, rootfs, FIRST_ID) as docker:
            engines: dict[str, Engine] = {
                "Sandlot": Sandlot.for_new_tenant(cold),
                f"Docker {docker.http.call('GET', '/version')['Version'].partition('+')[0]}": docker,
                "bare runc": Runc(rootfs, directory),
                "unshare": Unshare(rootfs),
            }
            rows = compare(Sandlot.for_new_tenant(warm), engines, options.rounds)
        if misses := ok(warm.client().get("/v1/pools"))[0]["misses"]:
            print(f"{misses} creates missed the pool, but are included in the pooled timings.")

    report(rows)
    print(f"\n{steal}")
    if options.chart:
        options.chart.write_text(chart.draw(rows))


if __name__ == "__main__":
    main()
