"""The control plane."""

import re
import subprocess
import sys
import time

import pytest

from tests.seacloud.client import ROOT, SDK, expect_seacloud_error, native_path, path_of, runtime, seconds
from tests.support.client import ok
from tests.support.fake_internet import PUBLIC
from tests.support.server import environment
from tests.support.vendors import run_python
from tests.support.waiting import until

SANDBOXES = f"{ROOT}/sandboxes"


def left(client, view):
    return seconds(ok(client.get(path_of(view)))["endAt"]) - time.time()


def phases(view):
    return [(step["phase"], step["status"]) for step in view["timeline"]]


def test_the_example_runs(server, tenant, request):
    page = (request.config.rootpath / "docs/reference/apis/seacloud.md").read_text()
    example = re.search("```python\n(.*?)```", page, re.DOTALL)[1]
    command = [sys.executable, "-c", "from sandlot.cli.vendors import app; app()", "env", "seacloud"]
    printed = subprocess.check_output(command, env=environment(url=server.url, api_key=tenant.key), text=True)
    variables = dict(re.findall(r"export (\w+)=(.*)", printed))
    assert variables == {"SEACLOUD_BASE_URL": server.url + ROOT, "SEACLOUD_API_KEY": tenant.key}
    assert run_python(SDK, "-c", example, **variables) == "42\n"
    assert tenant.ids() == []


def test_create_detail_and_list_agree(server, tenant):
    response = tenant.post(SANDBOXES, json={"templateID": "", "waitReady": True, "metadata": {"a": "1"}})
    made = response.json()
    assert response.status_code == 201
    assert re.fullmatch("sandbox_[0-9a-f]{32}", made["sandboxID"])
    assert (made["templateID"], made["status"], made["state"]) == ("base", "running", "running")
    assert made["lifecycle"] == {"onTimeout": "kill", "autoResume": False}
    assert seconds(made["endAt"]) - seconds(made["startedAt"]) == pytest.approx(300, abs=0.01)
    assert made["memoryMB"] == ok(tenant.get(native_path(made["sandboxID"])))["memory_mb"]
    assert phases(made) == [("starting", "completed"), ("running", "completed")]
    assert (
        ok(runtime(server, made).post("/run", json={"cmd": "whoami; pwd"}))["stdout"]
        == "root\n/root/workspace\n"
    )
    assert ok(tenant.get(path_of(made))) == made
    private = "lifecycle", "envdUrl", "envdAccessToken"
    assert ok(tenant.get(SANDBOXES)) == [{name: it for name, it in made.items() if name not in private}]


def test_without_wait_ready_it_answers_at_once_and_calls_wait(server, create):
    made = create(waitReady=None, envVars={"WORD": "tide"})
    assert (made["status"], phases(made)) == ("starting", [("starting", "in_progress")])
    assert ok(runtime(server, made).post("/run", json={"cmd": "echo $WORD"}))["stdout"] == "tide\n"


def test_bad_fields_are_refused_by_name(tenant):
    for name, value in [
        ("timeoutMs", 1000),
        ("secure", True),
        ("secure", None),
        ("mcp", {}),
        ("volume_mounts", []),
        ("timeout", 86401),
        ("timeout", -1),
        ("envVars", {"A": 1}),
        ("network", {"allowOut": ["example.com"]}),
        ("network", {"denyOut": ["2001:db8::/32"]}),
    ]:
        assert name in expect_seacloud_error(tenant.post(SANDBOXES, json={name: value}), 400)
    torn = {"allowInternetAccess": True, "network": {"allowInternetAccess": False}}
    assert "disagree" in expect_seacloud_error(tenant.post(SANDBOXES, json=torn), 400)
    expect_seacloud_error(
        tenant.post(SANDBOXES, json={"templateID": "tpl-custom-0"}), 404, "unknown_template"
    )
    assert "/v1/templates" in expect_seacloud_error(
        tenant.post(f"{ROOT}/templates", json={}), 400, "unsupported"
    )
    assert tenant.ids() == []


def test_network_becomes_the_policy(tenant, create):
    asked = {"allowInternetAccess": False, "allowOut": [f"{PUBLIC}7"], "denyOut": ["198.51.100.0/24"]}
    made = create(network=asked)
    assert made["network"] == asked | {"allowOut": [f"{PUBLIC}7/32"], "allowPublicTraffic": True}
    policy = ok(tenant.get(native_path(made["sandboxID"]) + "/network"))
    assert (policy["default"], policy["allow"], policy["precedence"]) == ("deny", [f"{PUBLIC}7/32"], "allow")
    assert create(allowInternetAccess=False)["network"]["allowInternetAccess"] is False


def test_pause_and_connect(sdk, sandbox, control):
    sandbox.files.write("kept", "yes")
    before = sandbox.reload().raw
    assert sandbox.pause()
    control.pause_sandbox(sandbox.sandbox_id)
    sandbox.refresh()
    paused = sandbox.reload().raw
    assert (paused["state"], paused["startedAt"], paused["endAt"]) == (
        "paused",
        before["startedAt"],
        before["endAt"],
    )
    with pytest.raises(sdk.core.APIError, match="paused"):
        sandbox.files.read("kept")
    assert [control.connect_sandbox(sandbox.sandbox_id, {"timeout": 0}).status_code for _ in "ab"] == [
        201,
        200,
    ]
    again = sdk.Sandbox.connect(sandbox.sandbox_id, timeout=900)
    assert again.files.read("/root/workspace/kept") == "yes"
    assert seconds(again.raw["endAt"]) - time.time() > 800
    assert [phase for phase, _ in phases(again.raw)] == ["starting", "running", "paused", "running"]
    assert (again.kill(), again.kill()) == (True, False)


def test_refresh_extends_and_timeout_sets(tenant, create):
    made = create(timeout=200)
    for action, body, expected in [
        ("refreshes", {"duration": 1000}, 1000),
        ("refreshes", {"duration": 10}, 1000),
        ("timeout", {"timeout": 500}, 500),
        ("refreshes", None, 500),
    ]:
        before = ok(tenant.get(path_of(made)))["endAt"]
        assert tenant.post(f"{path_of(made)}/{action}", json=body).status_code == 204
        assert expected - 60 < left(tenant, made) <= expected
    assert ok(tenant.get(path_of(made)))["endAt"] >= before
    expect_seacloud_error(tenant.post(f"{path_of(made)}/refreshes", json={"duration": 3601}), 400)
    expect_seacloud_error(tenant.post(f"{path_of(made)}/timeout", json={}), 400)


def test_a_timeout_deletes_or_pauses_and_traffic_wakes(server, tenant, create):
    doomed, sleeper, paused = create(), create(autoPause=True, autoResume=True), create()
    ok(tenant.post(f"{path_of(paused)}/pause"))
    assert ok(tenant.get(native_path(paused["sandboxID"])))["deadline"] is None
    for made in doomed, sleeper:
        ok(tenant.post(f"{path_of(made)}/timeout", json={"timeout": 0}))
    until(lambda: tenant.get(path_of(doomed)).status_code == 404)
    until(lambda: ok(tenant.get(path_of(sleeper)))["state"] == "paused")
    assert (
        ok(tenant.get(path_of(sleeper) + "/logs"))["logs"][-2]["message"]
        == "The sandbox was paused (timeout)."
    )
    assert ok(tenant.get(path_of(sleeper)))["diagnostic"]["reason"] == "timeout"
    assert ok(tenant.get(path_of(sleeper) + "/metrics"))["error"] == "the sandbox is paused"
    assert ok(runtime(server, sleeper).post("/run", json={"cmd": "true"}))["exit_code"] == 0
    assert ok(tenant.get(path_of(sleeper)))["lifecycle"] == {"onTimeout": "pause", "autoResume": True}


def test_a_sandbox_resumed_by_traffic_expires_again(server, tenant, create):
    made = create(autoResume=True, timeout=1000)
    ok(tenant.post(f"{path_of(made)}/pause"))
    ok(runtime(server, made).post("/run", json={"cmd": "true"}))
    assert seconds(ok(tenant.get(native_path(made["sandboxID"])))["deadline"]) > seconds(made["endAt"])


def test_lists_filter_and_page(sdk, control, tenant, create):
    ids = [create(metadata={"job": "a&b=c %41" if odd else "other"})["sandboxID"] for odd in (1, 0, 1)][::-1]
    sdk.Sandbox.pause(ids[0])

    def found(**filters):
        return [each["sandboxID"] for each in sdk.Sandbox.list(**filters)]

    assert found() == found(limit=2) == found(state=["running", "paused"]) == ids
    assert found(metadata={"job": "a&b=c %41"}) == [ids[0], ids[2]]
    assert (found(state=["paused"]), found(state=["error"])) == ([ids[0]], [])
    first = control.list_sandboxes_page({"limit": 2})
    last = control.list_sandboxes_page({"limit": 2, "next_token": first.next_token})
    assert (first.has_next, last.has_next, [it["sandboxID"] for it in last.items]) == (True, False, ids[2:])
    for query in {"nextToken": "!"}, {"state": "asleep"}, {"limit": 101}, {"metadata": "a"}:
        assert next(iter(query)) in expect_seacloud_error(tenant.get(SANDBOXES, params=query), 400)


def test_a_native_sandbox_is_usable_through_this_api(sdk, tenant):
    box = tenant.create()
    (row,) = sdk.Sandbox.list()
    sandbox = sdk.Sandbox.connect(row["sandboxID"])
    assert sandbox.commands.run("whoami")["stdout"] == "user\n"
    deadline = box.info()["deadline"]
    sandbox.pause()
    assert (box.info()["state"], box.info()["deadline"]) == ("paused", deadline)
    expect_seacloud_error(tenant.post(f"{SANDBOXES}/{box.id}/refreshes"), 409)
    box.do("stop")
    assert sandbox.get_info()["state"] == "paused"
    assert sandbox.connect().is_running()
    sandbox.delete()
    assert tenant.ids() == []


def test_a_failure_has_a_diagnostic_a_log_and_a_next_step(tenant, control):
    tenant.post("/v1/sandboxes", json={"scripts": ["echo no tide; exit 3"], "wait": True})
    (row,) = control.list_sandboxes({"state": ["failed"]})
    assert (row["status"], phases(row)[-1]) == ("failed", ("failed", "failed"))
    assert set(row["diagnostic"]) == {"reason", "message", "recommendation"}
    errors = row.logs({"level": "error"})["logs"]
    assert [entry["level"] for entry in errors] == ["error", "error"]
    assert row["diagnostic"]["message"] in errors[-1]["message"]
    (action,) = control.get_observability_summary()["actions"]
    assert [it["sandboxID"] for it in ok(tenant.get(action["endpoint"]))] == [row["sandboxID"]]


def test_logs_page_in_both_directions(sandbox):
    sandbox.commands.run("seq 7; echo oops >&2", background=True).wait()
    everything = sandbox.logs()["logs"]
    messages = [entry["message"] for entry in everything]
    assert messages[:2] == ["The sandbox is starting.", "The sandbox is ready."]
    assert sorted(messages[2:]) == [*"1234567", "oops"]
    for direction, expected in ("forward", everything), ("backward", everything[::-1]):
        page, paged = {"hasMore": True, "nextCursor": None}, []
        while page["hasMore"]:
            page = sandbox.logs({"direction": direction, "limit": 3, "cursor": page["nextCursor"]})
            paged += page["logs"]
        assert paged == expected
        beyond = sandbox.logs({"direction": direction, "cursor": page["nextCursor"]})
        assert (beyond["logs"], beyond["diagnostic"]["reason"]) == ([], "cursor_window_empty")
    assert (
        sandbox.logs({"cursor": round(1000 * seconds(everything[2]["timestamp"]))})["logs"][-8:]
        == everything[2:]
    )
    assert [entry["fields"]["source"] for entry in sandbox.logs({"search": "oops"})["logs"]] == ["stderr"]
    assert sandbox.logs({"level": "warn"})["diagnostic"]["reason"] == "filters_applied"


def test_metrics(sandbox, control):
    sandbox.commands.run("while :; do :; done", background=True).stream.close()
    id, info = sandbox.sandbox_id, sandbox.raw
    reading = until(lambda: (it := control.get_sandbox_metrics(id))["cpuUserRate"] > 0 and it)
    assert 0 < reading["memoryAvailableBytes"] < info["memoryMB"] << 20
    assert 0 < reading["memoryUsagePercent"] < 100
    assert 2 <= reading["taskCurrent"] < reading["taskMax"]
    for asked in None, {"sandbox_ids": [id, "sandbox_" + "0" * 32]}:
        together = control.list_sandbox_metrics(asked)
        assert together["sandboxes"] == {id: together["items"][0]}
    inside = sandbox.get_metrics()
    assert (inside["mem_total_mib"], inside["disk_total"] >> 20) == (info["memoryMB"], info["diskSizeMB"])
    assert control.send_heartbeat(id, {"status": "healthy"})["received"]
    with pytest.raises(Exception, match="cannot change"):
        control.send_heartbeat(id, {"status": "error"})


@pytest.mark.root  # without root a disk is a directory, which has no counters
def test_metrics_have_disk_and_packet_rates(sandbox, control):
    def read():
        return control.get_sandbox_metrics(sandbox.sandbox_id)

    copy = "dd if=/dev/zero of=f bs=64k count=4 oflag=direct; dd if=f of=/dev/null bs=64k iflag=direct"
    sandbox.commands.run(f"while sleep 0.05; do {copy}; done 2>&-", background=True).stream.close()
    for way in "Read", "Write":
        for unit in "Ops", "Bytes":
            until(lambda: read()[f"disk{way}{unit}PerSecond"] > 0)  # noqa: B023
    [listed] = control.list_sandbox_metrics(None)["items"]
    network = {
        f"network{way}{it}PerSecond" for way in ("Recv", "Sent") for it in ("Packets", "Errors", "Drops")
    }
    assert read().keys() == listed.keys() >= network | {"cpuSystemRate"}


def test_the_summary_and_a_refusal_name_the_quota(sdk, api, tenant, control):
    name = ok(tenant.get("/v1/me"))["principal"]
    ok(api.put(f"/v1/quotas/principal/{name}", json={"ephemeral": 1}))
    calm = control.get_observability_summary()
    assert (calm["status"], calm["userID"], calm["actions"]) == ("ok", name, [])
    assert calm["usage"]["templates"]["user"]["limits"]["templates"]["limit"] == 50
    assert calm["availability"]["sandboxes"] == {"status": "available"}
    sandbox = sdk.Sandbox.create("base", waitReady=True)
    with pytest.raises(sdk.core.RateLimitError) as refusal:
        sdk.Sandbox.create("base")
    full = {"limit": 1, "used": 1, "remaining": 0}
    assert refusal.value.usage_limit.items() >= full.items()
    summary = control.get_observability_summary()
    for scope in "user", "project":
        usage = summary["usage"]["sandboxes"][scope]
        assert (usage["usage"]["running"], usage["limits"]["ephemeral_sandboxes"]) == (
            1,
            full | {"enforced": True},
        )
    assert [it["metric"] for it in summary["checks"] if it["status"] == "exhausted"] == [
        "ephemeral_sandboxes"
    ]
    assert [it["status"] for it in summary["actions"]] == [summary["status"]] == ["exhausted"]
    for hint in "sandboxUsage", "sandboxDetail", "sandboxLogs":
        ok(tenant.get(summary["endpoints"][hint].format(sandboxID=sandbox.sandbox_id)))


def test_a_volume_survives_its_sandbox(sdk, control):
    volume = control.create_volume({"name": "cache"})
    assert control.list_volumes() == [control.get_volume(volume["volumeID"])] == [volume]
    mounts = [{"name": "cache", "path": "/cache"}]
    first = sdk.Sandbox.create("base", volumeMounts=mounts)
    assert first.raw["volumeMounts"] == mounts
    first.files.write("/cache/note", "kept")
    with pytest.raises(sdk.core.ConflictError):
        control.delete_volume(volume["volumeID"])
    first.delete()
    second = sdk.Sandbox.create("base", volumeMounts=mounts)
    assert second.files.read("/cache/note") == "kept"
    second.delete()
    control.delete_volume(volume["volumeID"])
    with pytest.raises(sdk.core.NotFoundError, match="cache"):
        sdk.Sandbox.create("base", volumeMounts=mounts)
