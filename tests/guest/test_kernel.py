"""Limits through the API, on a kernel with cgroup v2, swap, and modules that load on demand."""

import json
import subprocess
import sys
from pathlib import Path

from tests.support.client import ok
from tests.support.waiting import until

HOLD = "import time; x = b'x' * ({} << 20); time.sleep(3600)"


def figures(box):
    return ok(box.get("/metrics"))["current"]


def test_this_is_the_host_that_most_users_have():
    assert Path("/sys/fs/cgroup/cgroup.controllers").exists()
    assert "/dev/vdc" in Path("/proc/swaps").read_text()
    assert subprocess.check_output(["findmnt", "-no", "PROPAGATION", "/"]) == b"shared\n"


def test_doctor_finds_nothing_missing():
    checks = json.loads(subprocess.check_output([sys.executable, "-m", "sandlot", "doctor", "--json"]))
    assert [check for check in checks if not check["ok"]] == []


def test_swap_adds_nothing_to_the_memory_limit(api):
    box = api.create(memory_mb=64)
    assert box.exec(["python3", "-c", HOLD.format(96)], timeout_seconds=120)["oom_killed"]
    assert not box.exec("kill -9 $$")["oom_killed"]


def test_above_memory_high_a_command_is_held_back_and_can_be_ended(api):
    box = api.create(memory_mb=512, memory_high="64Mi")
    result = box.exec(["python3", "-c", HOLD.format(256)], timeout_seconds=15)
    assert (result["timed_out"], result["oom_killed"]) == (True, False)
    command = box.spawn(["python3", "-c", HOLD.format(256)])
    until(lambda: figures(box)["memory_bytes"] > 64 << 20)
    box.do("pause")
    box.do("resume")
    assert figures(box)["memory_bytes"] < 128 << 20
    ok(box.delete(command))
    assert box.out("echo free") == "free\n"


def test_figures_are_the_sandboxs_own(api):
    busy, idle = api.create(), api.create()
    busy.out("head -c 30000000 /dev/zero > file")
    busy.spawn(["python3", "-c", HOLD.format(100)])
    until(lambda: figures(busy)["memory_bytes"] > 100 << 20)
    more, less = figures(busy), figures(idle)
    assert less["memory_bytes"] < 30 << 20 < more["memory_bytes"] < 130 << 20
    assert less["cache_bytes"] < 30_000_000 <= more["cache_bytes"]
    assert (more["tasks"], less["tasks"]) == (2, 1)
    assert more["cpu_seconds"] > less["cpu_seconds"] > 0
