"""Replicas that crash, hang or shut down, on a cluster with no node."""

import json
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from tests.cluster.replicas.loopback_kubelet import USER_AND_CWD, loopback_kubelet
from tests.cluster.replicas.replica_group import running_replicas
from tests.operations.fake_service import running_service
from tests.support.client import Box, expect_error, ok
from tests.support.server import environment
from tests.support.waiting import until


@pytest.fixture(scope="module")
def group(control_plane):
    with control_plane.space() as space, loopback_kubelet(space) as kubelet, running_replicas(space) as group:
        group.kubelet = kubelet
        yield group


def test_the_other_takes_over_all_that_a_killed_leader_left(group):
    leader, other = group.pair()
    first, second = leader.client(), other.client()
    with running_service() as receiver, ThreadPoolExecutor() as pool:
        hook = ok(first.post("/v1/webhooks", json={"url": receiver.url, "types": ["sandbox.paused"]}))
        whole = Box(second, first.create().created)
        command = whole.spawn("sleep 600", **USER_AND_CWD)
        run = ok(first.post("/v1/one-shot-runs?detach=true", json={"command": "sleep 600", **USER_AND_CWD}))
        group.kubelet.stalled = True
        headers = {"Idempotency-Key": "again"}
        create = pool.submit(first.post, "/v1/sandboxes", json={"name": "half"}, headers=headers)
        until(lambda: len(group.admin.list("Pod")) == 3)
        half = ok(second.get("/v1/sandboxes/half"))
        leader.kill()
        group.kubelet.stalled = False
        assert isinstance(create.exception(), httpx.TransportError)

        assert ok(whole.get(command))["phase"] == "running"
        ok(whole.patch(json={"ttl_seconds": 1}))
        again = ok(second.post("/v1/sandboxes", json={"name": "half"}, headers=headers))
        assert (again["state"], again["id"] == half["id"]) == ("running", False)
        assert ok(second.get(f"/v1/one-shot-runs/{run['run_id']}"))["state"] == "failed"
        until(lambda: ok(second.get(f"/v1/webhooks/{hook['id']}"))["delivered"])
        assert [json.loads(each.body)["sandbox_id"] for each in receiver.requests] == [whole.id]
        ok(second.delete(f"/v1/webhooks/{hook['id']}"))
    assert other.is_leader
    assert set(second.ids()) == {whole.id, again["id"]}
    assert len(group.admin.list("Pod")) == len(group.admin.list("PersistentVolumeClaim")) == 2
    until(lambda: not group.locks())


def test_rolling_restart_finishes_a_create_and_hands_over_leadership(group):
    for each in group.live:
        assert each.end() == 0
    leader = group.new(replica_lease=600, replica_drain=20).start()  # no one would wait for this Lease
    client = leader.client()
    group.kubelet.stalled = True
    with ThreadPoolExecutor() as pool:
        create = pool.submit(client.create, name="slow")
        until(lambda: client.get("/v1/sandboxes/slow").is_success)
        other = group.new().start()
        leader.process.terminate()
        until(lambda: client.get("/readyz").status_code == 503)
        expect_error(client.get("/readyz"), 503, "shutting_down")
        assert client.get("/healthz").is_success
        group.kubelet.stalled = False
        box = create.result()
    assert box.created["state"] == "running"
    assert leader.process.wait(60) == 0
    until(lambda: other.is_leader)

    box.client = other.client()
    box.out("true", **USER_AND_CWD)
    used_at = box.info()["last_activity_at"]
    assert other.end() == 0
    box.client = group.new().start().client()
    assert box.info()["last_activity_at"] == used_at


def test_a_leader_that_hangs_is_replaced_and_ends_when_it_wakes(group):
    leader, other = group.pair()
    leader.process.send_signal(signal.SIGSTOP)
    assert ok(other.client().get("/v1/webhooks")) == []  # passed to the leader, and then answered here
    assert other.is_leader
    leader.process.send_signal(signal.SIGCONT)
    assert leader.process.wait(60) == 1
    assert "Lease expired" in [line for line in leader.log() if line["level"] != "info"][-1]["message"]


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"secret_key": None}, "Give each the same secret_key"),
        ({"publish_range": "20000-20010"}, "Leave publish_range out"),
        ({"runtime": "runsc"}, "use pod_runtime_class"),
        ({"replica_listen": "0.0.0.0:0"}, "Set replica_address"),
    ],
)
def test_a_replica_that_could_not_work_does_not_start(group, settings, said):
    env = environment(**group.new(**settings).settings)
    ended = subprocess.run([sys.executable, "-m", "sandlot.server"], env=env, capture_output=True, text=True)
    assert (ended.returncode, said in ended.stderr) == (1, True), ended.stderr
