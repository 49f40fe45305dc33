"""Credentials as variables and as files, and their lifecycle in a sandbox."""

import time

import pytest

from tests.support.client import Box, expect_error, ok, sse_events
from tests.support.waiting import until

SECRET = "s3cret-vALUE-0f-a-credential"


@pytest.fixture
def tenant(new_tenant):
    return new_tenant()


def store(client, name="token", **body):
    return ok(client.post("/v1/credentials", json={"name": name, "value": SECRET, **body}))


def test_credential_is_kept_changed_and_deleted(tenant):
    made = store(tenant, "My token/1", variable="TOKEN", username="me", labels={"team": "a"})
    path = f"/v1/credentials/{made['id']}"
    assert (made["version"], made["variables"], made["expires_at"]) == (1, ["TOKEN"], None)
    assert ok(tenant.get("/v1/credentials/My token%2F1")) == ok(tenant.get(path)) == made
    expect_error(tenant.post("/v1/credentials", json={"name": "My token/1", "value": "x"}), 409, "name_taken")

    changed = ok(tenant.patch(path, json={"labels": {}, "expires_at": "2999-01-01T00:00:00Z"}))
    assert (changed["version"], changed["labels"], changed["expires_at"][:4]) == (1, {}, "2999")
    changed = ok(tenant.patch(path, json={"value": "new", "expires_at": 0}))
    assert (changed["version"], changed["username"], changed["expires_at"]) == (2, "me", None)
    expect_error(tenant.patch(path, json={"variable": "OTHER"}), 400, "unknown_field")
    expect_error(tenant.patch(path, json={"variables": {"A": "b"}}), 400)
    assert ok(tenant.get("/v1/credentials")) == [changed]

    ok(tenant.delete(path))
    expect_error(tenant.get(path), 404, "credential_not_found")
    types = [event["type"].removeprefix("credential.") for event in tenant.events(type="credential.*")]
    assert types == ["created", "updated", "updated", "deleted"]


def test_bad_credential_is_refused_by_its_field(tenant):
    for field, body in [
        ("name", {"name": " "}),
        ("name", {"name": "cred-01234567-0123-0123-0123-0123456789ab"}),
        ("value", {"value": ""}),
        ("value", {"value": "x" * 70000}),
        ("value", {"value": f"{SECRET}\0", "variable": "A"}),
        ("variable", {"variable": "A=B"}),
        ("variables", {"variables": {"": SECRET}}),
        ("variables", {"variable": "A", "variables": {"A": SECRET}}),
        ("file.path", {"file": {"path": "/etc/"}}),
        ("file.mode", {"file": {"path": "a", "mode": "rw"}}),
        ("file.mode", {"file": {"path": "a", "mode": "4755"}}),
        ("header", {"header": {"host": "*.example.test"}}),
        ("header", {"header": {"host": "example.test", "name": "Host"}}),
        ("header", {"header": {"host": "example.test"}, "value": f"{SECRET}\r\nX: y"}),
        ("header", {"header": {"host": "example.test"}, "variable": "A"}),
        ("header.format", {"header": {"host": "example.test", "format": "Bearer"}}),
        ("username", {"username": "a\nb"}),
        ("expires_at", {"expires_at": "2001-01-01T00:00:00Z"}),
    ]:
        error = expect_error(tenant.post("/v1/credentials", json={"name": "a", "value": SECRET} | body), 400)
        assert (error["field"], SECRET in error["message"]) == (field, False), error
    assert ok(tenant.get("/v1/credentials")) == []


def test_sandbox_gets_variables_and_files_and_nothing_stored_holds_them(server, tenant):
    store(tenant, variable="TOKEN", variables={"OTHER": "two\nlines", "KEPT": "no"})
    store(tenant, "home", file={"path": "~/.config/tool/key", "mode": "0400"})
    store(tenant, "system", file={"path": "/etc/tool.key", "mode": "0640"})
    store(tenant, "roots", file={"path": "roots.key", "owner": "root"})
    box = tenant.create(credential_catalog=["token", "home", "system", "roots", "token"], env={"TOKEN": "x"})
    for _ in range(2):
        assert box.out('echo "$TOKEN $OTHER $KEPT"', env={"KEPT": "yes"}) == f"{SECRET} two\nlines yes\n"
        assert box.out("cat ~/.config/tool/key /etc/tool.key") == SECRET * 2
        modes = box.out("stat -Lc '%U %a' ~/.config/tool/key /etc/tool.key roots.key")
        assert modes == "user 400\nuser 640\nroot 600\n"
        assert box.exec("cat roots.key")["exit_code"] == 1
        box.do("stop")
        box.do("start")
    assert (
        box.exec(["grep", "-rqFf", "/etc/tool.key", "/home", "/etc", "/workspace"], user="root")["exit_code"]
        == 1
    )

    stored = b"".join(path.read_bytes() for path in server.data_dir.glob("sandlot.db*"))
    shown = box.info(), tenant.events(), tenant.get("/v1/credentials").text, server.log()
    assert SECRET not in f"{stored}{shown}"


def test_command_and_run_get_a_credential_for_themselves(tenant):
    store(tenant, variable="TOKEN")
    store(tenant, "file", file={"path": "key"})
    box, body = tenant.create(), {"command": 'printf %s "$TOKEN"', "credential_catalog": ["token"]}
    assert box.do("exec", **body)["stdout"] == SECRET
    with box.stream("POST", "/exec/stream", json=body) as response:
        assert SECRET in str(list(sse_events(response)))
    command = box.do("commands", **body)["command_id"]
    until(lambda: SECRET in box.get(f"/commands/{command}/logs").text)
    assert box.out('printf %s "$TOKEN"') == ""
    assert tenant.events(type="sandbox.exec")[0]["data"]["credentials"] == ["token"]
    expect_error(box.post("/exec", json=body | {"credential_catalog": ["file"]}), 400)

    run = {"command": 'printf %s "$TOKEN"; cat key', "credential_catalog": ["token", "file"]}
    assert ok(tenant.post("/v1/one-shot-runs", json=run))["stdout"] == SECRET * 2


def test_catalog_that_cannot_be_given_is_refused(tenant):
    store(tenant, variable="TOKEN")
    store(tenant, "twin", variable="TOKEN")
    store(tenant, "login")
    for name in "ABC":
        store(tenant, name, variable=name, value="x" * 60000)
    for catalog, said in [
        (["tokn"], "'token'"),
        (["token", "twin"], "both set"),
        (["login"], "nothing"),
        (["A", "B", "C"], "128 KiB"),
    ]:
        error = expect_error(tenant.post("/v1/sandboxes", json={"credential_catalog": catalog}), 400)
        assert error["field"] == "credential_catalog"
        assert said in error["message"]
    assert tenant.ids() == []


def test_rotation_and_deletion_reach_running_paused_and_stopped_sandboxes(tenant):
    store(tenant, variable="TOKEN", file={"path": "key", "mode": "0400"})
    boxes = [tenant.create(credential_catalog=["token"]) for _ in range(3)]

    def after(change):
        boxes[1].do("pause")
        boxes[2].do("stop")
        ok(change())
        for box in boxes[1:]:
            box.do("start")
        return [box.exec('echo "$TOKEN"; cat key')["stdout"] for box in boxes]

    assert after(lambda: tenant.patch("/v1/credentials/token", json={"value": "new"})) == ["new\nnew"] * 3
    assert after(lambda: tenant.delete("/v1/credentials/token")) == ["\n"] * 3
    assert tenant.events(type="credential.withdrawn", sandbox=boxes[0].id)[0]["data"]["reason"] == "deleted"
    store(tenant, variable="TOKEN")
    assert boxes[0].out('echo "$TOKEN"') == "\n"


def test_expired_credential_is_withdrawn_until_it_is_renewed(tenant):
    store(tenant, variable="TOKEN", file={"path": "key"})
    box = tenant.create(credential_catalog=["token"])
    until(lambda: tenant.patch("/v1/credentials/token", json={"expires_at": time.time() + 0.4}).is_success)
    assert until(lambda: tenant.events(type="credential.withdrawn"))[0]["data"]["reason"] == "expired"
    assert box.exec('echo "$TOKEN"; cat key')["stdout"] == "\n"
    expect_error(
        tenant.post("/v1/sandboxes", json={"credential_catalog": ["token"]}), 400, "credential_expired"
    )
    ok(tenant.patch("/v1/credentials/token", json={"value": "new", "expires_at": 0}))
    assert box.out('echo "$TOKEN"; cat key') == "new\nnew"


def test_fork_has_the_credential_and_a_snapshot_does_not(tenant):
    store(tenant, variable="TOKEN", file={"path": "key"})
    box = tenant.create(credential_catalog=["token"], scripts=["echo once >>ran"], wait=True)
    look = 'echo "$TOKEN"; cat ran key'
    assert Box(tenant, box.do("fork")).out(look) == f"{SECRET}\nonce\n{SECRET}"
    assert tenant.create(snapshot=box.do("snapshots")["id"]).exec(look)["stdout"] == "\nonce\n"
    ok(tenant.delete(f"/v1/sandboxes/{tenant.ids()[0]}"))
    ok(tenant.delete("/v1/credentials/token"))
    assert Box(tenant, box.do("fork")).exec(look)["stdout"] == "\nonce\n"


def test_file_that_cannot_be_set_fails_a_create_but_not_a_start(tenant):
    store(tenant, file={"path": "key", "owner": "ghost"})
    error = expect_error(tenant.post("/v1/sandboxes", json={"credential_catalog": ["token"]}), 502)
    assert (error["code"], "ghost" in error["message"]) == ("credentials_failed", True)
    assert ok(tenant.post(f"/v1/sandboxes/{error['sandbox_id']}/start"))["state"] == "running"
    assert "ghost" in tenant.events(type="credential.not-delivered")[0]["data"]["message"]


def test_credential_is_its_tenants_alone_and_needs_write_and_exec(api, new_tenant):
    owner = new_tenant(principal="keeper")
    id, box = store(owner, variable="TOKEN")["id"], owner.create()
    path, using = f"/v1/credentials/{id}", {"credential_catalog": [id]}
    for other in new_tenant(principal="keeper", org="elsewhere"), api:
        assert id not in other.get("/v1/credentials").text
        for method in "GET", "PATCH", "DELETE":
            expect_error(other.request(method, path, json={} if method == "PATCH" else None), 404)
        expect_error(other.post("/v1/sandboxes", json=using), 400, "unknown_credential")
    for scope in "write:sandbox", "exec:sandbox":
        weak = new_tenant(principal="keeper", scopes=["read:sandbox", scope])
        ok(weak.get(path))
        for response in (
            weak.post("/v1/credentials", json={"name": "b", "value": "c"}),
            weak.patch(path, json={"value": "c"}),
            weak.delete(path),
            weak.post("/v1/sandboxes", json=using),
            weak.post("/v1/sandboxes", json={"scripts": ["true"]}),
            weak.post(f"{box.path}/exec", json={"argv": ["env"], **using}),
        ):
            expect_error(response, 403, "missing_scope")
