import json
import re
import socket
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime

import pytest

from tests.support.client import Box, expect_error, ok
from tests.support.waiting import until


def seconds(sandbox, later, earlier="created_at"):
    return round(
        (datetime.fromisoformat(sandbox[later]) - datetime.fromisoformat(sandbox[earlier])).total_seconds()
    )


def test_defaults(box):
    sandbox = box.created
    assert re.fullmatch(r"sb-[0-9a-f]{8}-[0-9a-f]{4}-7[0-9a-f]{3}-[0-9a-f]{4}-[0-9a-f]{12}", sandbox["id"])
    assert re.fullmatch(r"[a-z]+-[a-z]+-\w{3}", sandbox["name"])
    shown = [sandbox[key] for key in ("state", "tier", "disk_gb", "auto_stop_minutes", "workdir")]
    assert json.dumps(shown) == '["running", "ephemeral", 5, 15, "/workspace"]'
    assert seconds(sandbox, "deadline") == 24 * 3600


def test_cellas_own_requests(api):
    empty = {"name": "", "tier": "", "disk_gb": 0, "auto_delete_hours": 0, "env": None, "policy": "default"}
    sandbox = api.create(image="registry.example/latere-ai/sandbox-base:main", **empty).created
    assert (sandbox["tier"], sandbox["disk_gb"], seconds(sandbox, "deadline")) == ("ephemeral", 5, 86400)
    box = api.create(ttl="90m", cpu="1500m", memory="1Gi", credential_catalog=[])
    assert (seconds(box.created, "deadline"), box.created["cpu_milli"], box.created["memory_mb"]) == (
        5400,
        1500,
        1024,
    )
    started = box.do("commands", argv=["true"], env=None, cwd="", detach=False)
    assert started["phase"] == "running"
    assert 7200 <= seconds(box.do("extend", auto_delete_hours=2), "deadline") < 7300
    assert box.do("extend", deadline="2035-01-01T01:00:00+01:00")["deadline"].startswith(
        "2035-01-01T00:00:00"
    )
    expect_error(box.post("/convert", json={"tier": "persistent"}), 409, "tier_is_fixed")


def test_persistent_sandbox_has_no_deadline(api):
    box = api.create(tier="persistent", auto_delete_hours=1)
    assert box.created["deadline"] is None
    expect_error(box.post("/extend", json={"auto_delete_hours": 1}), 409, "tier_is_fixed")
    expect_error(box.patch(json={"tier": "ephemeral"}), 409, "tier_is_fixed")
    expect_error(box.patch(json={"hard_ttl_seconds": 60}), 400)


def test_names_are_each_owners_own(new_tenant):
    one, two = new_tenant(), new_tenant()
    first, second = one.create(name="work"), two.create(name="work")
    assert [ok(each.get("/v1/sandboxes/work"))["id"] for each in (one, two)] == [first.id, second.id]
    expect_error(one.post("/v1/sandboxes", json={"name": "work"}), 409, "name_taken")
    expect_error(one.create().patch(json={"name": "work"}), 409, "name_taken")
    first.write("file", b"same")
    assert ok(first.patch(json={"name": "play"}))["id"] == first.id
    expect_error(one.get("/v1/sandboxes/work"), 404, "sandbox_not_found")
    assert one.get("/v1/sandboxes/play/files/content?path=file").content == b"same"


def test_filters_and_pages(new_tenant):
    api = new_tenant()
    a = api.create(labels={"team": "x", "q": "' OR 1=1 --"}, external={"user_id": "u1"})
    b = api.create(labels={"team": "y"}, tier="persistent")
    c = api.create(labels={"team": "x"})
    c.do("pause")
    assert api.ids() == [c.id, b.id, a.id]
    assert api.ids(label="team=x") == [c.id, a.id]
    assert api.ids(label=["team=x", "q=' OR 1=1 --"]) == api.ids(external_user_id="u1") == [a.id]
    assert (api.ids(state="paused"), api.ids(tier="persistent")) == ([c.id], [b.id])
    first = api.get("/v1/sandboxes?limit=2")
    ok(b.delete())
    second = api.get(first.url.join(first.links["next"]["url"]))
    assert [each["id"] for each in first.json() + second.json()] == [c.id, b.id, a.id]
    assert "x-next-cursor" not in second.headers


def test_pause_freezes_and_keeps_memory_and_files(box):
    counter = box.spawn("n=0; while read line; do echo $((++n)); done", open_stdin=True)
    for round in range(1, 6):
        box.write(f"file{round}", b"x")
        ok(box.post(f"{counter}/stdin", content=b"\n"))
        assert box.do("pause")["state"] == box.do("pause")["state"] == "paused"
        assert expect_error(box.post("/exec", json={"argv": ["true"]}), 409)["state"] == "paused"
        assert box.do("resume")["state"] == "running"
    until(lambda: ok(box.get(f"{counter}/logs"))["bytes"] == "1\n2\n3\n4\n5\n")
    assert box.out("cat file*") == "xxxxx"


def test_whole_root_persists_across_a_stop(api):
    box = api.create(env={"KEPT": "yes"})
    box.out("echo a > /usr/local/mine; echo b > /tmp/mine; rm /usr/bin/less; useradd extra", user="root")
    saver = box.spawn("trap 'echo c > saved; exit' TERM; echo ready; sleep 600 & wait")
    until(lambda: ok(box.get(f"{saver}/logs"))["bytes"])
    boot = box.read("/proc/sys/kernel/random/boot_id")
    assert box.do("stop")["state"] == box.do("stop")["state"] == "stopped"
    expect_error(box.post("/pause"), 409, "invalid_state")
    assert box.do("start")["state"] == "running"
    assert box.out("cat /usr/local/mine /tmp/mine saved; ! which less; echo $KEPT") == "a\nb\nc\nyes\n"
    assert box.out("whoami", user="extra") == "extra\n"
    assert box.read("/proc/sys/kernel/random/boot_id") != boot
    states = [step["state"] for step in box.info()["timeline"]]
    assert states == ["creating", "running", "stopped", "creating", "running"]


@pytest.mark.parametrize("action", ["start", "pause", "stop"])
def test_delete_from_each_state(box, action):
    box.do(action)
    assert box.delete().status_code == 204
    expect_error(box.delete(), 404, "sandbox_not_found")
    assert box.id not in box.client.ids()


def test_failed_start_keeps_the_disk_and_can_be_deleted(server, api):
    before = set(server.data_dir.glob("local/machines/*"))
    box = api.create(disk_gb=0.123)
    [disk] = [
        next(path.glob("disk*"))
        for path in set(server.data_dir.glob("local/machines/*")) - before
        if not (path / "spare").exists()
    ]
    box.write("file", b"kept")
    box.do("stop")
    for then in "fix", "delete":
        away = disk.rename(disk.with_name("away"))
        expect_error(box.post("/start"), 502)
        assert (box.info()["state"], box.info()["diagnostic"]["reason"]) == ("failed", "start_failed")
        if then == "fix":
            away.rename(disk)
            assert box.do("start")["diagnostic"] is None
            assert box.read("file") == b"kept"
            box.do("stop")
    ok(box.delete())
    until(lambda: not disk.parent.exists())


def test_own_user_and_directory(api):
    box = api.create(user="root", workdir="/srv/app")
    assert box.out("whoami; pwd") == "root\n/srv/app\n"
    assert box.write("file", b"")["path"] == "/srv/app/file"


def test_retried_create_makes_one(server, new_tenant):
    api, body, headers = new_tenant(), {"disk_gb": 1}, {"Idempotency-Key": "once"}
    with socket.create_connection((api.base_url.host, api.base_url.port)) as dropped:
        head = f"Host: x\r\nAuthorization: Bearer {api.key}\r\nIdempotency-Key: once\r\nContent-Length: 14"
        dropped.sendall(f"POST /v1/sandboxes HTTP/1.1\r\n{head}\r\n\r\n{json.dumps(body)}".encode())
        until(api.ids)
    with ThreadPoolExecutor(5) as pool:
        made = list(pool.map(lambda _: ok(api.post("/v1/sandboxes", json=body, headers=headers)), range(5)))
    assert {(each["id"], each["state"]) for each in made} == {(id, "running") for id in api.ids()}
    assert len(api.ids()) == 1
    expect_error(api.post("/v1/sandboxes", json={"disk_gb": 2}, headers=headers), 409, "idempotency_conflict")
    other = new_tenant()
    assert Box(other, ok(other.post("/v1/sandboxes", json=body, headers=headers))).id != made[0]["id"]


def test_deadlines_fire_on_the_real_clock(api):
    box = api.create(ttl_seconds=0.2, hard_ttl_seconds=3600)
    assert box.wait_for_state("paused")["diagnostic"]["reason"] == "ttl"
    box.do("timeout", timeout_seconds=0.2, action="delete")
    until(lambda: box.get().status_code == 404, timeout=20)  # sooner than the sweep


def test_timers_can_be_changed_at_run_time(box):
    changed = ok(box.patch(json={"auto_stop_minutes": 0, "ttl_seconds": 600, "hard_ttl_seconds": 0}))
    assert (changed["auto_stop_minutes"], changed["ttl_seconds"], changed["deadline"]) == (0, 600, None)
    assert box.do("refresh", duration_seconds=900)["soft_deadline"] > changed["soft_deadline"]
    assert 86400 <= seconds(box.do("keepalive", until=2**32), "keepalive_until") < 86500
    expect_error(box.post("/keepalive", json={"until": "2001-01-01T00:00:00Z"}), 400)


def test_fractions_are_exact_except_for_the_client_that_cannot_read_them(api):
    box = api.create(disk_gb=1.5, auto_stop_minutes=0.5)
    for agent, expected in ("curl", "[1.5, 0.5]"), ("latere-cli", "[2, 1]"), ("curl", "[1.5, 0.5]"):
        shown = ok(box.get(headers={"User-Agent": agent}))
        assert json.dumps([shown["disk_gb"], shown["auto_stop_minutes"]]) == expected
