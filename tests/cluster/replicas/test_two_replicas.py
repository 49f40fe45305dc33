"""Two live replicas, on a cluster with no node."""

import json
import socket
import ssl
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import httpx
import pytest
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from tests.cluster.replicas.loopback_kubelet import USER_AND_CWD, loopback_kubelet
from tests.cluster.replicas.replica_group import LEASE, run_concurrently, running_replicas
from tests.operations.fake_service import running_service
from tests.support.client import Box, expect_error, ok, sse_events
from tests.support.waiting import until

COLD = {"cpu": 0.5}  # no spare has this limit


@pytest.fixture(scope="module")
def group(control_plane):
    with (
        control_plane.space() as space,
        loopback_kubelet(space) as kubelet,
        running_replicas(space, pool_size=1, replica_lease=2 * LEASE) as group,
    ):
        group.kubelet = kubelet
        yield group


@pytest.fixture
def pair(group):
    """Admin clients for the leader and for the other replica."""
    clients = [each.client() for each in group.pair()]
    yield clients
    group.kubelet.stalled = False
    for sandbox in ok(clients[0].get("/v1/sandboxes", params={"all": True})):
        clients[0].delete(f"/v1/sandboxes/{sandbox['id']}")


@pytest.fixture
def tenants(group, pair):
    key = pair[0].new_key()
    return [each.client(key) for each in group.pair()]


def race(clients, body, each=3, **options):
    creates = (partial(client.post, "/v1/sandboxes", json=body, **options) for client in clients * each)
    return run_concurrently(*creates)


def outcomes(responses):
    return sorted(each.json().get("code", "made") for each in responses)


def warm(client):
    return ok(client.get("/v1/pools"))[0]["ready"]


def test_together_they_do_not_exceed_a_quota(tenants):
    assert outcomes(race(tenants, COLD, 4)) == ["made"] * 3 + ["quota_exceeded"] * 5


def test_one_gets_a_name(tenants):
    answers = outcomes(race(tenants, COLD | {"name": "only"}))
    assert answers.count("made") == 1
    assert "name_taken" in answers


def test_an_idempotency_key_makes_one_sandbox(group, tenants):
    made = [ok(each) for each in race(tenants, COLD, headers={"Idempotency-Key": "private-words"})]
    assert {(each["id"], each["state"]) for each in made} == {(made[0]["id"], "running")}
    assert tenants[1].ids() == [made[0]["id"]]
    until(lambda: not group.locks())


def test_a_spare_goes_to_one_create_and_the_leader_replaces_it(group, pair):
    def spares():
        found = group.admin.list("PersistentVolumeClaim", labelSelector="sandlot/pool")
        return [each["metadata"]["name"] for each in found]

    until(lambda: warm(pair[1]) == 1)
    [spare] = spares()
    ids = [ok(each)["id"] for each in race(pair, {}, 2)]
    claims = group.admin.list("PersistentVolumeClaim", labelSelector="sandlot/id")
    assert len(set(ids)) == len(claims) == 4
    assert spare in [each["metadata"]["name"] for each in claims]
    until(lambda: warm(pair[1]) == 1)
    assert spares() != [spare]


def test_an_idle_replica_asks_only_for_its_watches_and_its_lease(group, pair):
    def renewals():
        return sum(verb == "patch" and resource == "leases" for verb, resource, _ in group.space.requests())

    def quiet_for_two_renewals_each():
        before, count = len(group.space.requests()), renewals()
        until(lambda: time.sleep(0.5) or renewals() >= count + 4)
        asked = {
            (verb, str(name)[:16]) for verb, _, name in group.space.requests()[before:] if verb != "watch"
        }
        return asked == {("patch", "sandlot-replica-")}

    pair[1].create(**COLD)
    until(lambda: warm(pair[0]) == 1 and not group.locks())
    assert any(quiet_for_two_renewals_each() for _ in range(3))  # at first, activity may yet be written


def test_the_leader_stops_what_is_idle_but_not_what_another_serves(pair):
    box = pair[1].create(**COLD)
    with box.stream("POST", "/exec/stream", json={"command": "echo go; sleep 4", **USER_AND_CWD}) as response:
        events = sse_events(response)
        next(events)
        ok(box.patch(json={"auto_stop_minutes": 0.5 / 60}))
        assert list(events)[-1][1]["exit_code"] == 0
    assert until(lambda: box.info()["diagnostic"])["reason"] == "idle"


def test_commands_that_wait_behind_a_change_take_no_lock(group, pair):
    def locks_taken():
        return sum((verb, resource) == ("create", "leases") for verb, resource, _ in group.space.requests())

    boxes = [Box(client, made) for made in [pair[0].create(**COLD).created] for client in pair]
    before = locks_taken()
    commands = [partial(box.out, "true", **USER_AND_CWD) for box in boxes * 3]
    run_concurrently(partial(boxes[0].do, "refresh"), *commands, partial(boxes[0].do, "refresh"), *commands)
    until(lambda: not group.locks())
    assert locks_taken() - before == 2


def test_a_delete_cuts_short_a_create_on_another_replica(pair, tmp_path):
    script = {"command": f"touch {tmp_path}/begun; sleep 600", **USER_AND_CWD}
    with ThreadPoolExecutor() as pool:
        create = pool.submit(
            pair[1].post, "/v1/sandboxes", json={"name": "slow", "scripts": [script], "wait": True}
        )
        until(lambda: (tmp_path / "begun").exists() or create.done())
        ok(pair[0].delete("/v1/sandboxes/slow"))
        expect_error(create.result(), 409, "interrupted")
    assert pair[0].ids() == []


def test_a_pod_or_a_claim_that_is_deleted_in_the_cluster_is_noticed(group, pair):
    box = pair[1].create(**COLD)
    [claim] = group.admin.list("PersistentVolumeClaim", labelSelector="sandlot/id")
    group.admin.delete("Pod", name := claim["metadata"]["name"])
    [stopped] = until(lambda: pair[1].events(sandbox=box.id, type="sandbox.stopped"))
    assert stopped["data"]["reason"] == "pod_deleted"
    assert box.do("start")["state"] == "running"
    group.admin.delete("PersistentVolumeClaim", name)
    until(lambda: pair[1].events(sandbox=box.id, type="sandbox.deleted"))


def test_events_are_followed_and_a_key_is_revoked_across_replicas(group, pair, tenants):
    with tenants[1].stream("GET", "/v1/events", params={"follow": True, "type": "sandbox.*"}) as response:
        box = tenants[0].create(**COLD)
        assert next(sse_events(response))[1]["sandbox_id"] == box.id
    ok(pair[0].delete(f"/v1/keys/{ok(pair[0].get('/v1/keys'))[-1]['id']}"))
    until(lambda: tenants[1].get("/v1/sandboxes").status_code == 401)


def test_credentials_are_consistent_across_replicas(tenants):
    first, second = tenants
    body = {"name": "token", "value": "one", "variable": "TOKEN"}
    answers = run_concurrently(*(partial(each.post, "/v1/credentials", json=body) for each in tenants * 2))
    assert outcomes(answers) == ["made"] + ["name_taken"] * 3
    box = second.create(credential_catalog=["token"], **COLD)
    ok(first.patch("/v1/credentials/token", json={"value": "two"}))
    until(lambda: box.out("echo $TOKEN", **USER_AND_CWD) == "two\n")

    ok(second.patch("/v1/credentials/token", json={"expires_at": time.time() + 3}))
    assert len(until(lambda: first.events(type="credential.withdrawn"))) == 1


def test_a_webhook_is_managed_through_any_replica_and_delivered_once(pair):
    with running_service() as receiver:
        hook = ok(pair[1].post("/v1/webhooks", json={"url": receiver.url, "types": ["sandbox.started"]}))
        ids = [each.create(**COLD).id for each in pair]
        path = f"/v1/webhooks/{hook['id']}"
        until(lambda: ok(pair[1].get(path))["delivered"] == 2)
        assert ok(pair[0].get(path)) == ok(pair[1].get(path))
        ok(pair[1].delete(path))
        assert [json.loads(each.body)["sandbox_id"] for each in receiver.requests] == ids
    expect_error(pair[1].get(path), 404, "webhook_not_found")


def test_a_run_is_followed_and_cancelled_through_another_replica(pair, tmp_path):
    body = {"command": "echo begun; sleep 600", **USER_AND_CWD}
    run = ok(pair[1].post("/v1/one-shot-runs", params={"detach": True}, json=body))
    path = f"/v1/one-shot-runs/{run['run_id']}"
    with pair[0].stream("GET", f"{path}/logs?follow=true") as response:
        assert next(data for name, data, _ in sse_events(response) if name == "stdout")["data"] == "begun\n"
    ended = ok(pair[0].delete(path))
    assert (ended["state"], ended["stdout"]) == ("cancelled", "begun\n")
    assert ok(pair[0].get(path)) == ok(pair[1].get(path)) == ended


def test_a_repl_and_its_websocket_work_through_the_replica_that_does_not_lead(pair):
    box = pair[1].create(**COLD)
    repl = box.do("repls", language="bash", **USER_AND_CWD)["repl_id"]
    Box(pair[0], box.created).do(f"repls/{repl}/eval", code="x=6")
    assert box.do(f"repls/{repl}/eval", code="echo $((x * 7))")["output"].strip() == "42"

    contexts = (
        f"ws://{pair[1].base_url.netloc.decode()}/api/v1/sandboxes/sb_{box.id[3:].replace('-', '')}/contexts"
    )
    attach = partial(connect, additional_headers={"Authorization": f"Bearer {pair[1].key}"}, proxy=None)
    with attach(f"{contexts}/{repl}/ws") as link:
        link.send(json.dumps({"type": "input", "data": "exit $x\n"}))
        assert [json.loads(message) for message in link][-1]["exit_code"] == 6
        assert link.close_code == 1000
    with pytest.raises(InvalidStatus) as refusal:
        attach(f"{contexts}/none/ws")
    assert refusal.value.response.status_code == 404


def test_a_template_is_made_through_one_and_used_through_the_other(pair):
    build = ok(pair[1].post("/v1/templates", json={"name": "small", "memory_mb": 128, "wait": True}))
    assert build["state"] == "ready", build
    assert [each.create(template="small").created["memory_mb"] for each in pair] == [128, 128]
    ok(pair[1].delete("/v1/templates/small"))


@pytest.mark.parametrize(
    ("path", "body", "capability"),
    [
        ("/v1/sandboxes", {"max_processes": 10}, "process_limit"),
        ("/v1/sandboxes", {"network": {"default": "deny"}}, "egress"),
        ("/v1/sandboxes", {"mounts": [{"volume": "data", "path": "/data"}]}, "volumes"),
        ("/v1/sandboxes", {"template": "code-interpreter"}, "builds"),
        ("/v1/volumes", {"name": "data"}, "volumes"),
        ("/v1/templates", {"name": "built", "dockerfile": "FROM base\nRUN true"}, "builds"),
        ("/v1/credentials", {"name": "h", "value": "v", "header": {"host": "example.com"}}, "egress_headers"),
    ],
)
def test_what_a_cluster_cannot_do_is_refused_before_anything_is_made(group, path, body, capability):
    client = group.client(group.pair()[0].client().new_key())
    for _ in group.live:
        assert expect_error(client.post(path, json=body), 400, "unsupported")["capability"] == capability
    assert [event for event in client.events() if event["type"] != "key.created"] == []


def test_the_replicas_port_answers_no_one_without_the_secret_key(group, pair):
    lease = next(each for each in group.admin.list("Lease") if "replica" in each["metadata"]["name"])
    address = lease["metadata"]["annotations"]["sandlot/address"]
    socket.create_connection(tuple(address.split(":"))).close()
    for scheme in "http", "https":
        with pytest.raises((httpx.TransportError, ssl.SSLError)):
            httpx.post(
                f"{scheme}://{address}/1/questions", json=["activity", ""], verify=False, trust_env=False
            )
