"""Measures the command line's start-up time, compared with a Python process that does nothing.

Run: scripts/benchmark cli [ROUNDS]
"""

import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

_SANDLOT = str(Path(sys.executable).with_name("sandlot"))
COMMANDS = {
    "python -c pass": [sys.executable, "-c", "pass"],
    "sandlot --help": [_SANDLOT, "--help"],
    "sandlot run --help": [_SANDLOT, "run", "--help"],
    "Tab after `sandlot ex`": [_SANDLOT, "__complete", "sandlot ex"],
}


def main(rounds: int = 30) -> None:
    times: dict[str, list[float]] = {name: [] for name in COMMANDS}
    env = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}  # cache bytecode, as an install does
    for _ in range(rounds + 1):  # the first round only warms the caches
        for name, argv in COMMANDS.items():
            began = time.perf_counter()
            subprocess.run(argv, env=env, stdout=subprocess.DEVNULL, check=True)
            times[name].append(1000 * (time.perf_counter() - began))
    baseline = statistics.median(times["python -c pass"][1:])
    print(f"| {rounds} rounds | Median | Slowest | Ratio to bare Python |\n|---|---|---|---|")
    for name, (_, *samples) in times.items():
        median = statistics.median(samples)
        print(f"| {name} | {median:.0f} ms | {max(samples):.0f} ms | {median / baseline:.1f} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]))
