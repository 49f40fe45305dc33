import re
from datetime import datetime, timedelta
from uuid import UUID

import pytest

from tests.sandbox0.vendor import APIError, claim, data, expect_error, models, path
from tests.support.client import ok
from tests.support.waiting import until

NEVER = "0001-01-01T00:00:00Z"
ROOT = "/api/v1/sandboxes"


def update(sdk, sandbox, **config):
    return sdk.sandboxes.update(sandbox.id, models.SandboxUpdateRequest.from_dict({"config": config}))


def test_claim_has_the_documented_shape_and_defaults(new_tenant):
    http = new_tenant(principal="ada", org="acme")
    made = data(http.post(ROOT, json={"template": "default"}), 201)
    assert re.fullmatch("sb_[0-9a-f]{32}", made["sandbox_id"])
    assert (made["status"], made["template"], "id" in made) == ("running", "default", False)

    shared = {"template_id": "default", "team_id": "acme", "user_id": "ada", "pod_name": made["pod_name"]}
    shared |= {"status": "running", "expires_at": NEVER, "hard_expires_at": NEVER}
    detail = data(http.get(f"{ROOT}/{made['sandbox_id']}"))
    own = {"id": made["sandbox_id"], "paused": False, "auto_resume": True, "exposed_ports": []}
    assert detail.items() >= (shared | own).items()
    status = data(http.get(f"{ROOT}/{made['sandbox_id']}/status"))
    assert status.items() >= (shared | {"sandbox_id": made["sandbox_id"]}).items()
    for view in detail, status:
        assert datetime.fromisoformat(view["claimed_at"]) == datetime.fromisoformat(view["created_at"])

    native = ok(http.get(f"/v1/sandboxes/sb-{UUID(made['sandbox_id'][3:])}"))
    assert (native["tier"], native["auto_stop_minutes"]) == ("ephemeral", 0)
    assert data(http.delete(f"{ROOT}/{made['sandbox_id']}"))["message"]
    expect_error(http.get(f"{ROOT}/{made['sandbox_id']}"), 404, "not_found")


def test_variables_user_and_directory(sdk):
    sandbox = claim(sdk, env_vars={"WORD": "ünï"})
    assert sandbox.cmd("sh -c 'echo $WORD $USER $PWD'").output_raw == "ünï user /workspace\n"


def test_pause_keeps_memory_and_access_wakes(sdk, sandbox):
    sandbox.run("python", "kept = 41")
    for _ in range(2):
        assert sdk.sandboxes.pause(sandbox.id).paused
    assert (sdk.sandboxes.get(sandbox.id).status, sdk.sandboxes.status(sandbox.id).status) == ("paused",) * 2
    assert "42" in sandbox.run("python", "kept + 1").output_raw
    assert not sdk.sandboxes.get(sandbox.id).paused


def test_without_auto_resume_access_is_unavailable(sdk, http):
    sandbox = claim(sdk, auto_resume=False)
    sdk.sandboxes.pause(sandbox.id)
    expect_error(http.get(path(sandbox, "/files/list?path=.")), 503, "unavailable")
    expect_error(http.get(path(sandbox, "/contexts")), 503, "unavailable")
    assert sdk.sandboxes.resume(sandbox.id).resumed
    assert sandbox.list_files(".") == []


def test_list_filters_and_pages(sdk, http):
    first, second, third = (claim(sdk).id for _ in range(3))
    sdk.sandboxes.pause(second)

    def ids(query):
        page = data(http.get(f"{ROOT}?{query}"))
        return [row["id"] for row in page["sandboxes"]], page["count"], page["has_more"]

    assert ids("") == ids("limit=9999") == ids("template_id=default") == ([third, second, first], 3, False)
    assert ids("limit=1&offset=1") == ([second], 3, True)
    assert ids("paused=true") == ids("status=paused") == ([second], 1, False)
    assert ids("paused=false") == ids("status=running") == ([third, first], 2, False)
    assert ids("template_id=other") == ids("status=failed") == ([], 0, False)
    assert data(http.get(f"{ROOT}?status=paused"))["sandboxes"][0]["status"] == "paused"
    assert [(row.status, row.paused) for row in sdk.sandboxes.list(paused=True)] == [("running", True)]
    expect_error(http.get(f"{ROOT}?offset=-1"), 400, "bad_request")


def test_ttl_pauses_refresh_wakes_and_hard_ttl_deletes(sdk, http):
    sandbox = claim(sdk, ttl=0.2, hard_ttl=3600)
    before = until(lambda: (found := sdk.sandboxes.get(sandbox.id)).paused and found)
    assert abs((before.hard_expires_at - before.created_at).total_seconds() - 3600) < 0.01

    after = sdk.sandboxes.refresh(sandbox.id, models.SandboxRefreshRequest(duration=300))
    assert after.hard_expires_at > before.hard_expires_at
    assert abs(after.hard_expires_at - after.expires_at - timedelta(seconds=3300)) < timedelta(seconds=0.01)
    assert not sdk.sandboxes.get(sandbox.id).paused
    sdk.sandboxes.refresh(sandbox.id)
    until(lambda: sdk.sandboxes.get(sandbox.id).paused)

    update(sdk, sandbox, hard_ttl=0.2)
    until(lambda: http.get(path(sandbox)).status_code == 404)


def test_update_applies_without_a_restart(sdk, sandbox):
    sandbox.run("bash", "kept=yes")
    ports, policy = [{"port": 3000, "resume": True}], {"mode": "block-all"}
    changed = update(
        sdk, sandbox, ttl=60, hard_ttl=90, auto_resume=False, exposed_ports=ports, network=policy
    )
    assert round((changed.hard_expires_at - changed.expires_at).total_seconds()) == 30
    assert (changed.auto_resume, changed.exposed_ports[0].port) == (False, 3000)
    assert sandbox.get_network_policy().to_dict() == policy
    assert sandbox.run("bash", "echo $kept").output_raw.endswith("\nyes\r\n")
    assert update(sdk, sandbox, ttl=0).expires_at.year == 1


def test_refused_update_changes_nothing(http, sandbox):
    before = data(http.get(path(sandbox)))
    for config, named in [
        ({"env_vars": {"A": "b"}}, "env_vars"),
        ({"webhook": {"url": "http://127.0.0.1/"}}, "webhook"),
        ({"ttl": 9, "hard_ttl": 5, "exposed_ports": [{"port": 80}]}, "ttl must not be longer than hard_ttl"),
        ({"ttl": 9, "exposed_ports": [{"port": 0}]}, "port"),
        ({"ttl": 9, "network": {"mode": "block-all", "egress": {"allowedDomains": ["a b"]}}}, "a b"),
    ]:
        error = expect_error(http.put(path(sandbox), json={"config": config}), 400, "bad_request")
        assert named in error["message"]
    assert data(http.get(path(sandbox))) == before


def test_bad_claims_are_refused(sdk, http):
    for config in {"ttl": -1}, {"ttl": 9, "hard_ttl": 5}, {"tll": 1}, {"services": [{}]}, {"ttl": "1"}:
        expect_error(http.post(ROOT, json={"template": "default", "config": config}), 400, "bad_request")
    with pytest.raises(APIError) as caught:
        claim(sdk, "no-such-template")
    assert caught.value.status_code == 404
    assert sdk.sandboxes.list() == []
    assert "later releases" in expect_error(http.get(f"{ROOT}/x/sessions"), 404, "not_found")["message"]


def test_a_sandbox_is_the_same_through_the_native_api(sdk, http, sandbox):
    box = http.create()
    theirs = sdk.sandbox(f"sb_{UUID(box.id[3:]).hex}")
    assert [row.id for row in sdk.sandboxes.list()] == [theirs.id, sandbox.id]
    theirs.write_file("note", b"shared")
    assert box.out("cat note") == theirs.cmd("cat note").output_raw == "shared"
    assert theirs.get_network_policy().mode == "allow-all"

    box.do("stop")
    assert sdk.sandboxes.get(theirs.id).status == "paused" and sdk.sandboxes.pause(theirs.id).paused
    sdk.sandboxes.resume(theirs.id)
    assert box.info()["state"] == "running"
    sdk.sandboxes.delete(theirs.id)
    ok(http.delete(f"/v1/sandboxes/{sandbox.pod_name}"))
    assert http.ids() == sdk.sandboxes.list() == []


def test_status_reports_a_failure_and_an_exit(sdk, http):
    ended = http.create(main=["true"], wait=False)
    broken = http.create(scripts=["exit 1"], wait=False)
    for box, status in (ended, "completed"), (broken, "failed"):
        until(lambda box=box, status=status: sdk.sandboxes.status(box.id).status == status)
        assert [row.status for row in sdk.sandboxes.list(status=status)] == [status]
