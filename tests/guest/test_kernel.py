"""Limits through the API, on a kernel with cgroup v2, swap, and modules that load on demand."""

import json
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.support.client import ok
from tests.support.waiting import until

ALLOCATE_MB = "import time; x = b'x' * ({} << 20); time.sleep(3600)"


def current_metrics(box):
    return ok(box.get("/metrics"))["current"]


def test_host_has_cgroup_v2_swap_and_shared_mounts():
    assert Path("/sys/fs/cgroup/cgroup.controllers").exists()
    assert "/dev/vdc" in Path("/proc/swaps").read_text()
    assert subprocess.check_output(["findmnt", "-no", "PROPAGATION", "/"]) == b"shared\n"


def test_doctor_finds_nothing_missing():
    checks = json.loads(subprocess.check_output([sys.executable, "-m", "sandlot", "doctor", "--json"]))
    assert [check for check in checks if not check["ok"]] == []


def test_swap_adds_nothing_to_the_memory_limit(api):
    box = api.create(memory_mb=64)
    assert box.exec(["python3", "-c", ALLOCATE_MB.format(96)], timeout_seconds=120)["oom_killed"]
    assert not box.exec("kill -9 $$")["oom_killed"]


def test_above_memory_high_a_sandbox_is_throttled_and_can_still_be_stopped(api):
    box = api.create(memory_mb=512, memory_high="64Mi")
    box.spawn(["python3", "-c", ALLOCATE_MB.format(256)])
    until(lambda: current_metrics(box)["memory_bytes"] > 64 << 20)
    time.sleep(3)  # unthrottled, it would have all of it by now
    assert 64 << 20 < current_metrics(box)["memory_bytes"] < 128 << 20
    box.do("stop")
    box.do("start")
    assert box.out("echo free") == "free\n"


@pytest.mark.slow
@pytest.mark.xfail(reason="the agent shares the cgroup, so the kernel throttles it too")
def test_above_memory_high_a_timeout_still_ends_the_command(api):
    box = api.create(memory_mb=512, memory_high="64Mi")
    assert box.exec(["python3", "-c", ALLOCATE_MB.format(256)], timeout_seconds=15)["timed_out"]


def test_metrics_are_per_sandbox(api):
    busy, idle = api.create(), api.create()
    busy.out("head -c 30000000 /dev/zero > file")
    busy.spawn(["python3", "-c", ALLOCATE_MB.format(100)])
    until(lambda: current_metrics(busy)["memory_bytes"] > 100 << 20)
    more, less = current_metrics(busy), current_metrics(idle)
    assert less["memory_bytes"] < 30 << 20 < more["memory_bytes"] < 130 << 20
    assert less["cache_bytes"] < 30_000_000 <= more["cache_bytes"]
    assert (more["tasks"], less["tasks"]) == (2, 1)
    assert more["cpu_seconds"] > less["cpu_seconds"] > 0
