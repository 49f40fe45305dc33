"""Timing, statistics and table output for the benchmarks."""

import math
import statistics
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")


class Timings(list[float]):
    """Durations in milliseconds."""

    def measure(self, step: Callable[[], T], delay: float = 0) -> T:
        if delay:
            time.sleep(delay)
        began = time.perf_counter()
        result = step()
        self.append(1000 * (time.perf_counter() - began))
        return result

    @property
    def median(self) -> float:
        return statistics.median(self)

    @property
    def p99(self) -> float:
        """The nearest-rank 99th percentile. With fewer than 100 samples, this is the maximum."""
        return sorted(self)[math.ceil(0.99 * len(self)) - 1]

    def __str__(self) -> str:
        return f"{format_number(self.median)} ({format_number(self.p99)})"


def format_number(number: float) -> str:
    return f"{number:,.{0 if number >= 100 else 1 if number >= 1 else 2}f}"


def print_table(header: list[str], rows: Iterable[Iterable[object]]) -> None:
    print(f"\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def read_proc_kib(file: str, *fields: str) -> int:
    """Return the sum of these fields of a /proc file."""
    lines = Path(file).read_text().splitlines()
    return sum(int(line.split()[1]) for line in lines if line.startswith(fields))


class StealTime:
    """The share of busy CPU time that the hypervisor gave to other VMs. High values invalidate a run."""

    def __init__(self) -> None:
        self._before = self._ticks()

    def __str__(self) -> str:
        stolen, busy = (now - then for now, then in zip(self._ticks(), self._before, strict=True))
        return f"Steal time: {stolen / max(busy, 1):.1%} of the busy time"

    @staticmethod
    def _ticks() -> tuple[int, int]:
        user, nice, system, _, _, hard, soft, stolen = map(int, Path("/proc/stat").read_text().split()[1:9])
        return stolen, user + nice + system + hard + soft + stolen
