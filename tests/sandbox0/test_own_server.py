"""What needs a server of its own: a port for this API alone, webhooks to loopback, and a restart."""

import json

import pytest

from tests.operations.fake_service import running_service
from tests.sandbox0.vendor import CmdOptions, claim, data, expect_error
from tests.support.client import Client, ok
from tests.support.server import running_server
from tests.support.waiting import until


@pytest.fixture(scope="module")
def own():
    listen = "127.0.0.1:0,127.0.0.1:0=sandbox0"
    with running_server(listen=listen, webhook_allow="127.0.0.1/32", max_webhooks=1) as server:
        yield server


@pytest.fixture
def http(own):
    return own.client(own.client().new_key())


@pytest.fixture
def peer():
    with running_service() as peer:
        yield peer


def received(peer, type=None):
    events = [json.loads(request.body) for request in peer.requests]
    return [event["payload"] for event in events if event["event_type"] == type] if type else events


def publish(sandbox, body):
    curl = ["curl", "-sw", "%{http_code}", "-d", json.dumps(body), "http://127.0.0.1:49983/webhook/publish"]
    output = sandbox.cmd("curl", CmdOptions(command=curl)).output_raw
    return int(output[-3:]), json.loads(output[:-3])


def test_dedicated_port_serves_only_this_api(own, http, connect):
    sandbox = claim(connect(http, own.urls["sandbox0"]))
    stream = sandbox.connect_ws_context(sandbox.cmd("echo hello").context_id)
    assert "".join(it.data for it in stream.iter_outputs()) == "hello\n"
    stream.close()
    with Client(own.urls["sandbox0"], http.key) as alone, Client(own.urls["sandbox0"], None) as stranger:
        expect_error(alone.get("/v1/sandboxes"), 404, "not_found")
        for probe in "/healthz", "/readyz":
            assert set(data(stranger.get(probe))) == {"status", "timestamp"}


def test_webhook_gets_all_lifecycle_events_and_is_deleted_with_the_sandbox(sdk, http, peer):
    from sandbox0 import verify_webhook_signature

    sandbox = claim(sdk, webhook={"url": peer.url, "secret": "hush", "watch_dir": "/workspace/out"})
    good = sandbox.cmd("sh -c 'echo pri$0 | tee out/made' vate").context_id
    until(lambda: received(peer, "process.exited") and len(received(peer, "file.modified")) == 2)
    sandbox.cmd("sh -c 'echo wr$0 >&2; exit 3' ong")
    until(lambda: received(peer, "process.crashed"))
    [hook] = ok(http.get("/v1/webhooks"))
    assert http.patch(f"/v1/webhooks/{hook['id']}", json={"enabled": False}).status_code == 409
    for step in sdk.sandboxes.pause, sdk.sandboxes.resume, sdk.sandboxes.delete:
        step(sandbox.id)
    until(lambda: ok(http.get("/v1/webhooks")) == [])

    events = received(peer)
    of_sandbox = [event["event_type"] for event in events if event["event_type"].startswith("sandbox.")]
    assert of_sandbox == ["sandbox.ready", "sandbox.paused", "sandbox.resumed", "sandbox.killed"]
    assert set(events[0]) == {"event_id", "event_type", "timestamp", "sandbox_id", "team_id", "payload"}
    assert {event["sandbox_id"] for event in events} == {sandbox.id}
    assert len({event["event_id"] for event in events}) == len(events)
    assert len(received(peer, "process.started")) == 2
    [exited], [crashed] = received(peer, "process.exited"), received(peer, "process.crashed")
    assert (exited["process_id"], exited["process_type"], exited["stdout_preview"]) == (
        good,
        "cmd",
        "private\n",
    )
    assert (crashed["exit_code"], crashed["stderr_preview"]) == (3, "wrong\n")
    assert received(peer, "file.modified") == [
        {"event_type": change, "path": "/workspace/out/made"} for change in ("create", "write")
    ]
    for request in peer.requests:
        assert verify_webhook_signature("hush", request.body, request.headers["x-sandbox0-signature"])
    logged = json.dumps(http.events())
    assert not any(word in logged for word in ("private", "wrong", "hush"))


def test_code_in_the_sandbox_publishes_events(sdk, http, peer):
    sandbox = claim(sdk, webhook={"url": peer.url})
    assert publish(sandbox, {"event_id": "own", "payload": {"step": "privé"}}) == (202, {"event_id": "own"})
    assert (publish(sandbox, [])[0], publish(sandbox, {"payload": "x" * 20_000})[0]) == (400, 413)
    until(lambda: received(peer, "agent.event"))
    ok(http.post(f"/v1/sandboxes/{sandbox.pod_name}/stop"))
    sdk.sandboxes.resume(sandbox.id)
    until(lambda: sandbox.cmd("curl -s 127.0.0.1:49983").output_raw)
    given = publish(sandbox, {"payload": None})[1]["event_id"]
    until(lambda: len(received(peer, "agent.event")) == 2)
    assert [
        (it["event_id"], it["payload"]) for it in received(peer) if it["event_type"] == "agent.event"
    ] == [
        ("own", {"step": "privé"}),
        (given, None),
    ]
    assert '"step"' not in json.dumps(http.events())


def test_webhook_retries_and_needs_no_secret(sdk, http, peer):
    peer.answer = lambda _: (503 if len(peer.requests) == 1 else 200, b"")
    claim(sdk, webhook={"url": peer.url})
    until(lambda: len(peer.requests) == 2)
    assert peer.requests[0].body == peer.requests[1].body
    assert "x-sandbox0-signature" not in peer.requests[0].headers
    claim(sdk, webhook={"url": peer.url})  # these are bounded by the sandboxes, not by max_webhooks
    assert [hook["max_attempts"] for hook in ok(http.get("/v1/webhooks"))] == [4, 4]


def test_refused_claim_leaves_no_webhook(http, peer):
    for config in {"webhook": {"url": "ftp://127.0.0.1/"}}, {"webhook": {"url": peer.url}, "ttl": -1}:
        expect_error(http.post("/api/v1/sandboxes", json={"config": config}), 400, "bad_request")
    until(lambda: ok(http.get("/v1/webhooks")) == [])
    assert http.ids() == peer.requests == []


def test_flood_of_file_changes_is_cut_short(sdk, http, peer):
    sandbox = claim(sdk, webhook={"url": peer.url, "watch_dir": "."})
    sandbox.cmd("sh -c 'seq 2000 | xargs mkdir'")
    until(lambda: any(it["data"]["change"] == "overflow" for it in http.events(type="file.changed")))
    assert len(http.events(type="file.changed")) == 601
    ok(http.delete(f"/v1/webhooks/{ok(http.get('/v1/webhooks'))[0]['id']}"))


@pytest.mark.slow
def test_contexts_and_their_webhook_survive_a_restart_of_the_server(own, sdk, peer):
    sandbox = claim(sdk, webhook={"url": peer.url, "watch_dir": "out"})
    sandbox.run("python", "kept = 41")
    reader = sandbox.cmd("head -n 1", CmdOptions(wait=False, env_vars={"TOKEN": "do-not-store"})).context_id
    idle = sandbox.cmd("sleep 600", CmdOptions(wait=False, idle_timeout_sec=1)).context_id
    publish(sandbox, {"payload": 1})
    until(lambda: received(peer, "agent.event"))
    own.restart(listen=f"{own.url.partition('://')[2]},127.0.0.1:0=sandbox0")

    assert sandbox.run("python", "kept + 1").output_raw.endswith("42\r\n")
    until(lambda: not sandbox.get_context(idle).running)
    sandbox.context_input(reader, "late\n")
    sandbox.mkdir("out/new")
    until(lambda: received(peer, "file.modified"))
    until(lambda: "late\n" in [it["stdout_preview"] for it in received(peer, "process.exited")])
    publish(sandbox, {"payload": 2})
    until(lambda: 2 in received(peer, "agent.event"))
    assert len({it["event_id"] for it in received(peer) if it["event_type"] == "agent.event"}) == 2
    assert sandbox.restart_context(reader).env_vars["TOKEN"] == "do-not-store"
    assert not any(b"do-not-store" in file.read_bytes() for file in own.data_dir.glob("sandlot.db*"))
