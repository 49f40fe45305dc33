"""Taking times, and writing them down."""

import math
import statistics
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")


class Timings(list[float]):
    """In milliseconds."""

    def measure(self, step: Callable[[], T], rest: float = 0) -> T:
        if rest:
            time.sleep(rest)
        began = time.perf_counter()
        result = step()
        self.append(1000 * (time.perf_counter() - began))
        return result

    @property
    def median(self) -> float:
        return statistics.median(self)

    @property
    def p99(self) -> float:
        """By nearest rank, so of fewer than 100 it is the slowest."""
        return sorted(self)[math.ceil(0.99 * len(self)) - 1]

    def __str__(self) -> str:
        return f"{format_number(self.median)} ({format_number(self.p99)})"


def format_number(number: float) -> str:
    return f"{number:,.{0 if number >= 100 else 1 if number >= 1 else 2}f}"


def print_table(head: list[str], rows: Iterable[Iterable[object]]) -> None:
    print(f"\n| {' | '.join(head)} |\n{'|---' * len(head)}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def read_proc_kib(file: str, *fields: str) -> int:
    """The sum of these fields of a file in /proc."""
    lines = Path(file).read_text().splitlines()
    return sum(int(line.split()[1]) for line in lines if line.startswith(fields))


class StealTime:
    """The share of this machine's busy time that its hypervisor gave to others. Much of it spoils a run."""

    def __init__(self) -> None:
        self._before = self._ticks()

    def __str__(self) -> str:
        stolen, busy = (now - then for now, then in zip(self._ticks(), self._before, strict=True))
        return f"Steal time: {stolen / max(busy, 1):.1%} of the busy time"

    @staticmethod
    def _ticks() -> tuple[int, int]:
        user, nice, system, _, _, hard, soft, stolen = map(int, Path("/proc/stat").read_text().split()[1:9])
        return stolen, user + nice + system + hard + soft + stolen
