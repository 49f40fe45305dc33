import platform
import re
import time

import pytest

from sandlot.backends.local import id_maps
from tests.machine import checks
from tests.machine.checks import size_mb, volume
from tests.support.client import expect_error, ok


class TestRunc(checks.HostKernelChecks):
    pass


@pytest.mark.parametrize("shm_mb", [0, -1, 513])
def test_shm_mb_must_fit_in_the_memory(api, shm_mb):
    error = expect_error(api.post("/v1/sandboxes", json={"memory_mb": 512, "shm_mb": shm_mb}), 400)
    assert "from 1 to 512" in error["message"]


def test_shm_mb_comes_from_a_template_and_a_snapshot(api):
    ok(api.post("/v1/templates", json={"name": "small-shm", "shm_mb": 12, "wait": True}))
    box = api.create(template="small-shm")
    snapshot = box.do("snapshots")["id"]
    copy = api.create(snapshot=snapshot)
    assert (size_mb(box), size_mb(copy)) == (12, 12)
    for each in copy, box:
        ok(each.post("/purge"))
    ok(api.delete("/v1/templates/small-shm"))


@pytest.mark.root
def test_agent_outlives_a_full_shm_in_the_smallest_sandbox(api):
    box = api.create(memory_mb=32, shm_mb=32)
    box.exec("cat /dev/zero > /dev/shm/x; cd /dev/shm; seq 4000 | xargs touch 2>/dev/null; tail /dev/zero")
    assert box.out("stat -c %s /dev/shm/x") == f"{box.created['shm_mb'] << 20}\n"


def test_uptime_is_its_own_where_the_kernel_allows(api):
    began = time.monotonic()
    box = api.create(disk_gb=0.1)  # no pool has this size
    uptime, age = box.out("cut -d' ' -f1 /proc/uptime; ps -o etimes= $$").split()
    passed = time.monotonic() - began
    assert int(age) <= passed + 1
    own = tuple(map(int, re.findall(r"\d+", platform.release())[:2])) >= (6, 2)
    assert (float(uptime) <= passed + 1) == own
    started_at_tick = int(box.out("cut -d' ' -f22 /proc/1/stat"))
    assert started_at_tick >= 100, "runc fails to start a process in tick 0"


def test_volume_stays_with_the_user_who_filled_it(api):
    mounts = [{"volume": volume(api), "path": "/data"}]
    assert api.create(mounts=mounts, user="1234").out("stat -c %u /data") == "1234\n"
    assert api.create(mounts=mounts).out("touch /data/file; stat -c %U /data") == "user\n"
    assert api.create(mounts=mounts, user="1234").out("touch /data/other; stat -c %U /data") == "user\n"


def test_volume_that_was_filled_before_goes_to_its_first_user(api, box):
    name = volume(api)
    ok(api.put(f"/v1/volumes/{name}/files/content", params={"path": "old"}, content=b"x"))
    box.do("mounts", volume=name, path="/data")
    assert box.out("git init -q && git status -s", cwd="/data") == "?? old\n"


@pytest.mark.root
@pytest.mark.parametrize(
    ("claimed", "count"),
    [
        (range(100_000, 165_536), 2**31 - 2),
        (range(2**31 + 10**6, 2**31 + 2 * 10**6), 10**6),
        (range(2**31 - 1, 2**32 - 1), 65536),  # what Podman's manual suggests
    ],
)
def test_high_ids_end_where_another_accounts_begin(monkeypatch, claimed, count):
    monkeypatch.setattr(id_maps, "_table", lambda kind: [("other", claimed)])
    extents = id_maps.id_map.__wrapped__(id_maps.FIRST_ID)
    assert sum(it.size for it in extents) == count
    gateway = id_maps.FIRST_ID + id_maps.id_count(id_maps.FIRST_ID)
    assert not any(it.outside <= gateway < it.outside + it.size for it in extents)
