"""The parts of Cella's contract that no other test of the native API covers."""

import io
import json
import random
import re
import subprocess
import tarfile
import time
from datetime import datetime, timedelta
from pathlib import Path

import pytest

from tests.support.client import Box, expect_error, ok, sse_events
from tests.support.server import environment
from tests.support.waiting import until

IMAGE = "ghcr.io/latere-ai/sandbox-base:main"


def lifetime(sandbox):
    return datetime.fromisoformat(sandbox["deadline"]) - datetime.fromisoformat(sandbox["created_at"])


def tar(**files):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


def names(exported):
    with tarfile.open(fileobj=io.BytesIO(exported.content), mode="r:") as archive:
        return sorted(member.name for member in archive if member.isfile())


def poll(client, path):
    """Poll as the client's `exec` does: stop at the first response that is not `running`."""
    text, cursor = "", 0
    while True:
        page = ok(client.get(f"{path}/logs", params={"cursor": cursor, "stream": False}))
        text, cursor = text + page["bytes"], page["next_cursor"]
        if page["phase"] not in ("creating", "running"):
            return text, page["exit_code"]
        time.sleep(0.02)


def test_create_with_every_field_and_the_sandbox_object(new_tenant):
    api = new_tenant()
    asked = {"name": "work", "tier": "persistent", "disk_gb": 2, "auto_stop_minutes": 0}
    rest = {"image": IMAGE, "auto_delete_hours": 24, "env": {"A": "b"}, "policy": "default"}
    response = api.post("/v1/sandboxes", json=asked | rest)
    sandbox = ok(response)
    assert (response.status_code, sandbox["state"], sandbox["deadline"]) == (201, "running", None)
    assert json.dumps({name: sandbox[name] for name in asked}) == json.dumps(asked)
    for name in "created_at", "last_activity_at":
        assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?Z", sandbox[name])
    assert (sandbox["annotations"], type(sandbox["cpu_milli"]), type(sandbox["memory_mb"])) == ({}, int, int)
    assert ok(api.get("/v1/sandboxes")) == [sandbox]
    assert ok(api.get("/v1/sandboxes/work")).items() >= sandbox.items()
    assert Box(api, sandbox).out("echo $A") == "b\n"


def test_every_lifecycle_route_takes_a_name_and_no_body(new_tenant):
    api = new_tenant()
    made = api.create(image=IMAGE, name="first")
    box = Box(api, {"id": "first"})
    box.write("file", b"kept")
    for action, state in [("stop", "stopped")] * 2 + [("start", "running")] * 2:
        response = box.post(f"/{action}")
        assert (response.status_code, ok(response)["id"], ok(response)["state"]) == (200, made.id, state)
    assert ok(box.patch(json={"name": "second"}))["name"] == "second"
    assert made.read("file") == b"kept"
    assert api.delete("/v1/sandboxes/second").status_code == 204
    error = expect_error(made.get(), 404)
    assert {name: type(value) for name, value in error.items()} == dict.fromkeys(error, str)
    states = [event["state"] for event in api.events(sandbox=made.id) if event["state"]]
    assert states == ["creating", "running", "stopped", "creating", "running", "deleting"]


@pytest.mark.parametrize(
    ("body", "hours"), [({"auto_delete_hours": 2}, 2), ({"ttl": "12h"}, 12), ({"ttl": "1h30m0s"}, 1.5)]
)
def test_lifetime(api, body, hours):
    assert lifetime(api.create(image=IMAGE, **body).created) == timedelta(hours=hours)


def test_quantities_and_the_ceiling_of_a_disk(new_tenant):
    api = new_tenant()
    expect_error(api.post("/v1/sandboxes", json={"image": IMAGE, "disk_gb": 21}), 400)
    sandbox = api.create(image=IMAGE, disk_gb=20, cpu="1.5", memory="2048Mi").created
    assert (sandbox["disk_gb"], sandbox["cpu_milli"], sandbox["memory_mb"]) == (20, 1500, 2048)
    assert api.create(image=IMAGE, disk_gb=20, tier="persistent").created["disk_gb"] == 20


def test_tier_is_fixed(api):
    box = api.create(tier="persistent")
    expect_error(box.post("/convert", json={"tier": "ephemeral", "auto_delete_hours": 1}), 409)
    assert box.info()["tier"] == "persistent"


def test_idle_stop_keeps_the_disk_and_is_audited_and_metered(api):
    box = api.create(auto_stop_minutes=0.02, scripts=["echo kept > file"], wait=True)
    box.wait_for_state("stopped")
    idle, _, metered = api.events(sandbox=box.id)[-3:]
    assert (idle["type"], metered["type"]) == ("lifecycle.idle-stop", "billing.sandbox-hour")
    assert metered["data"]["seconds"] >= 1.2
    ok(box.patch(json={"auto_stop_minutes": 0}))
    box.do("start")
    assert box.read("file") == b"kept\n"


@pytest.mark.slow
def test_stopped_sandbox_is_deleted_a_minute_past_its_deadline(api):
    box = api.create(ttl="1s")
    box.do("stop")
    until(lambda: box.get().status_code == 404, 150)
    [event] = api.events(sandbox=box.id, type="lifecycle.deadline")
    late = datetime.fromisoformat(event["at"]) - datetime.fromisoformat(box.created["deadline"])
    assert late >= timedelta(seconds=60)


def test_policies(new_tenant):
    [policy] = [each for each in ok(new_tenant().get("/v1/policies")) if each["is_default"]]
    texts = "name", "label", "description", "capability_profile", "assignment_source"
    assert {type(policy[name]) for name in texts} == {str}
    assert (policy["name"], policy["sidecar_required"], policy["selectable"]) == ("default", False, True)


def test_command_is_polled_followed_and_killed(idle_box):
    argv = ["sh", "-c", "echo out; sleep 0.1; echo err >&2; exit 4"]
    started = idle_box.do("commands", argv=argv, env=None, cwd="", detach=False, credential_catalog=None)
    path = f"/commands/{started['command_id']}"
    assert poll(idle_box, path) == ("out\nerr\n", 4)
    ended = ok(idle_box.get(path))
    assert (started["phase"], ended["phase"], ended["exit_code"]) == ("running", "exited", 4)
    assert started["started_at"] == ended["started_at"] < ended["exited_at"]
    with idle_box.stream("GET", f"{path}/logs?follow=true") as response:
        assert [name for name, _, _ in sse_events(response)] == ["start", "stdout", "stderr", "exit"]
    path = idle_box.spawn(["sleep", "600"])
    assert ok(idle_box.get(f"{path}/logs?cursor=0&stream=false"))["exit_code"] is None
    ok(idle_box.delete(path))
    assert ok(idle_box.get(path))["phase"] == "killed"


def test_import_comes_chunked_and_export_picks_paths(box):
    archive = tar(a=b"1", b=b"2")
    form = [
        b'--x\r\nContent-Disposition: form-data; name="dest"\r\n\r\n/workspace/in\r\n',
        b'--x\r\nContent-Disposition: form-data; name="tarball"; filename="in.tar"\r\n\r\n',
        archive,
        b"\r\n--x--\r\n",
    ]
    headers = {"Content-Type": "multipart/form-data; boundary=x"}
    imported = ok(box.post("/files/import", content=iter(form), headers=headers))
    assert imported == {"imported": "in.tar", "bytes": len(archive), "dest": "/workspace/in"}
    assert names(box.post("/files/export")) == ["in/a", "in/b"]
    assert names(box.post("/files/export", json={"src_dir": "/workspace/in", "paths": ["b"]})) == ["b"]
    expect_error(box.post("/files/export", json={"paths": ["-C"]}), 400)


@pytest.mark.root  # for a hard limit
def test_import_that_fills_the_disk_leaves_what_was_unpacked(api):
    box = api.create(disk_gb=1 / 64)
    archive = tar(small=b"1", big=random.Random(1).randbytes(20 << 20))
    expect_error(box.post("/files/import", files={"tarball": ("big.tar", archive)}), 507)
    assert box.read("small") == b"1"


def test_export_needs_the_scope_to_read_and_import_that_to_write(new_tenant):
    made = new_tenant(principal="cella-scopes").create()
    for scope, statuses in ("read:sandbox", [200, 403]), ("write:sandbox", [403, 200]):
        box = Box(new_tenant(principal="cella-scopes", scopes=[scope]), made.created)
        answers = box.post("/files/export"), box.post("/files/import", files={"tarball": ("a", tar(a=b""))})
        assert [each.status_code for each in answers] == statuses


def test_one_shot_run_as_the_client_asks_for_it(api):
    empty = {"env": None, "cwd": "", "disk_gb": 0, "cpu": "", "memory": "", "credential_catalog": None}
    body = {"argv": ["echo", "hi"], "image": IMAGE, "timeout_seconds": 600, **empty}
    run = ok(api.post("/v1/one-shot-runs", json=body))
    assert (run["exit_code"], run["stdout"], run["stderr"], run["truncated"]) == (0, "hi\n", "", False)
    assert set(run["timing"]) == {"create_ms", "exec_ms", "cleanup_ms", "total_ms"}
    run = ok(api.post("/v1/one-shot-runs?detach=true", json=body | {"cpu": "500m", "memory": "1Gi"}))
    assert poll(api, run["links"]["logs"].removesuffix("/logs")) == ("hi\n", 0)


def test_example_in_the_docs_runs(server, api):
    page = (Path(__file__).parents[2] / "docs/reference/apis/cella.md").read_text()
    example = re.search("```sh\n(.*?)```", page, re.DOTALL)[1]
    env = environment(url=server.url, api_key=api.key) | {"no_proxy": "*"}
    result = subprocess.run(["bash", "-ec", example], env=env, capture_output=True, text=True, check=True)
    assert '"state":"stopped"' in result.stdout
    assert api.get("/v1/sandboxes/demo").status_code == 404
