import base64
import signal
from contextlib import closing
from http.client import HTTPConnection

import pytest

from sandlot.core.exec.run_store import MAX_OUTPUT
from tests.support import host
from tests.support.client import expect_error, ok, sse_events
from tests.support.waiting import until

RUNS = "/v1/one-shot-runs"


def detached(client, command, **body):
    run = ok(client.post(RUNS, params={"detach": True}, json={"command": command, **body}))
    return f"{RUNS}/{run['run_id']}"


def ended(client, path):
    return until(lambda: (run := ok(client.get(path)))["ended_at"] and run)


def test_a_run_answers_with_its_result_and_leaves_no_sandbox(new_tenant):
    tenant = new_tenant()
    body = {
        "command": "echo $A $PWD; nproc; cat >&2; exit 3",
        "env": {"A": "é"},
        "cwd": "/tmp",
        "stdin": "in",
    }
    run = ok(tenant.post(RUNS, json={**body, "cpu": "500m", "memory": "256Mi", "image": "", "disk_gb": 0}))
    assert (run["state"], run["exit_code"], run["stdout"], run["stderr"]) == (
        "exited",
        3,
        "é /tmp\n1\n",
        "in",
    )
    assert not run["truncated"] and run["sandbox_name"] and run["cleanup_error"] is None
    assert run["timing"]["total_ms"] >= run["timing"]["exec_ms"] > 0
    assert tenant.ids() == []
    assert ok(tenant.get(f"{RUNS}/{run['run_id']}")) == run == ok(tenant.delete(f"{RUNS}/{run['run_id']}"))
    assert tenant.events(type="billing.*")[0]["data"]["memory_mb"] == 256
    assert tenant.events(type="run.ended")[0]["data"]["exit_code"] == 3


def test_logs_are_polled_and_followed_like_a_commands(api):
    path = detached(api, r"printf 'a\303'; until [ -e go ]; do sleep 0.02; done; printf '\251'; exit 4")
    until(lambda: ok(api.get(path))["output_bytes"] == 2)
    first = {"bytes": "a", "next_cursor": 1, "skipped_bytes": 0, "phase": "running", "exit_code": None}
    assert ok(api.get(f"{path}/logs", params={"cursor": 0, "stream": False})) == first
    expect_error(api.get(f"{path}/logs", params={"cursor": 3}), 400, "bad_cursor")
    with api.stream("GET", f"{path}/logs", params={"follow": True}) as response:
        events = sse_events(response)
        assert next(events)[0] == "start"
        api.post(f"/v1/sandboxes/{ok(api.get(path))['sandbox_id']}/exec", json={"command": "touch go"})
        *output, (name, last, _) = events
    assert "".join(data["data"] for _, data, _ in output) == "aé"
    assert (name, last["exit_code"]) == ("exit", 4)
    rest = ok(api.get(f"{path}/logs", params={"cursor": 1}))
    assert (rest["bytes"], rest["next_cursor"], rest["phase"], rest["exit_code"]) == ("é", 3, "exited", 4)


def test_output_past_the_limit_is_marked_as_truncated(api):
    body = {"command": f"head -c {MAX_OUTPUT + 99_999} /dev/urandom; printf end", "encoding": "base64"}
    run = ok(api.post(RUNS, json=body))
    kept = base64.b64decode(run["stdout"])
    assert run["truncated"] and kept.endswith(b"end") and len(kept) <= MAX_OUTPUT
    logs = ok(api.get(run["links"]["logs"], params={"encoding": "base64"}))
    assert base64.b64decode(logs["bytes"]) == kept
    assert logs["skipped_bytes"] + len(kept) == logs["next_cursor"] == MAX_OUTPUT + 100_002


def test_a_timeout_kills_the_run(new_tenant):
    tenant = new_tenant()
    run = ok(tenant.post(RUNS, json={"argv": ["sleep", "600"], "timeout_seconds": 0.1}))
    assert (run["state"], run["timed_out"], tenant.ids()) == ("killed", True, [])


def test_a_cancelled_run_keeps_its_output_and_is_its_owners_alone(new_tenant):
    tenant, other = new_tenant(), new_tenant()
    path = detached(tenant, "echo so far; sleep 600")
    until(lambda: ok(tenant.get(path))["stdout"])
    for response in other.get(path), other.delete(path), other.get(f"{path}/logs?follow=true"):
        expect_error(response, 404, "run_not_found")
    run = ok(tenant.delete(path))
    assert (run["state"], run["stdout"], run["exit_code"], tenant.ids()) == (
        "cancelled",
        "so far\n",
        None,
        [],
    )
    expect_error(other.get(f"{path}/logs"), 404, "run_not_found")


@pytest.mark.parametrize("interference", ["/stop", "?keep_disk=true"])
def test_a_run_whose_sandbox_is_taken_away_fails_and_cleans_up(new_tenant, interference):
    tenant = new_tenant()
    path = detached(tenant, "sleep 600")
    method = "POST" if interference == "/stop" else "DELETE"
    ok(tenant.request(method, f"/v1/sandboxes/{tenant.ids()[0]}{interference}"))
    run = ended(tenant, path)
    assert run["state"] == "failed" and run["error"]
    assert tenant.ids() == tenant.ids(state="detached") == []


def test_a_client_that_leaves_cancels_its_run(new_tenant):
    tenant = new_tenant()
    with closing(HTTPConnection(tenant.base_url.host, tenant.base_url.port)) as connection:
        connection.request("POST", RUNS, '{"argv": ["sleep", "600"]}', {"X-API-Key": tenant.key})
        until(tenant.ids)
    assert until(lambda: tenant.events(type="run.ended"))[0]["data"]["state"] == "cancelled"
    assert tenant.ids() == []


@pytest.mark.parametrize("detach", [False, True])
def test_a_run_that_cannot_start_is_refused(api, new_tenant, detach):
    tenant = new_tenant()

    def post(client=tenant, **body):
        return client.post(RUNS, params={"detach": detach}, json={"argv": ["true"], **body})

    expect_error(post(argv=["no-such-program"]), 400, "program_not_found")
    assert expect_error(post(timeout_seconds=-1), 400)["field"] == "timeout_seconds"
    assert expect_error(post(memory="lots"), 400)["field"] == "memory"
    expect_error(post(tier="persistent"), 400, "unknown_field")
    expect_error(post(credential_catalog=["github"]), 400, "unknown_credential")
    expect_error(post(new_tenant(scopes=["write:sandbox"])), 403, "missing_scope")
    ok(api.put(f"/v1/quotas/principal/{ok(tenant.get('/v1/me'))['principal']}", json={"ephemeral": 0}))
    expect_error(post(), 429, "quota_exceeded")
    assert tenant.ids() == tenant.events(type="run.*") == []


def test_runs_survive_the_server_and_their_sandboxes_do_not(start_server):
    server = start_server()
    api = server.client()
    done = ok(api.post(RUNS, json={"command": "echo kept"}))
    killed = detached(api, "sleep 600")
    server.restart()
    assert api.ids() == []
    assert ok(api.get(f"{RUNS}/{done['run_id']}")) == done
    assert ok(api.get(killed))["state"] == "failed"

    shut_down = detached(api, "sleep 600")
    assert server.end(signal.SIGTERM) == 0
    assert host.leaked_resources(server.data_dir) == {}
    server.start(run_retention=0.001)
    for path in killed, shut_down:
        expect_error(api.get(path), 404, "run_not_found")
