"""Template builds, volumes and secrets."""

import re
from pathlib import Path
from uuid import uuid4

import pytest

from tests.e2b.protocol import expect_error, variables
from tests.e2b.releases import PYTHON as SDK
from tests.support.client import ok
from tests.support.registry import OciImage, busybox, entry, running_registry, tar
from tests.support.vendors import run_python

CLIENT_SCRIPTS = Path(__file__).with_name("client_scripts")
PAGE = Path(__file__).parents[2] / "docs/reference/apis/e2b-templates.md"


@pytest.fixture
def reserved(tenant):
    return ok(tenant.post("/v3/templates", json={"name": "app"}))


@pytest.mark.slow
def test_the_example_runs(server, tenant):
    example = re.search("```python\n(.*?)```", PAGE.read_text(), re.DOTALL)[1]
    assert run_python(SDK, "-c", example, **variables(server.url, tenant.key)) == "Hello\n"


@pytest.mark.slow
def test_the_sdk_builds_templates(start_server, tmp_path):
    with running_registry() as registry:
        image = registry.push("small:1", OciImage(busybox()))
        server = start_server(registries_insecure=registry.address, quota_disk_gb=100)
        given = variables(server.url, server.client().new_key())
        assert run_python(SDK, CLIENT_SCRIPTS / "templates.py", tmp_path, image, **given) == "done\n"


@pytest.mark.slow
def test_the_sdk_lists_templates_and_sizes_sandboxes(server, tenant):
    assert run_python(SDK, CLIENT_SCRIPTS / "recent.py", **variables(server.url, tenant.key)) == "done\n"


@pytest.mark.slow
def test_the_sdk_keeps_volumes_and_secrets(server, tenant):
    assert run_python(SDK, CLIENT_SCRIPTS / "storage.py", **variables(server.url, tenant.key)) == "done\n"
    assert [it["name"] for it in ok(tenant.get("/v1/credentials"))] == ["api key", "c"]


def test_an_upload_url_takes_one_hash_for_one_tenant(server, tenant, new_tenant, reserved):
    link = f"/templates/{reserved['templateID']}/files/abc"
    anyone, url = server.client(None), ok(tenant.get(link))["url"]
    files = tar(entry("a", b"text"))
    for wrong in url.replace("/abc?", "/abd?"), url.partition("?")[0], url[:-2], f"{url}é":
        expect_error(anyone.put(wrong, content=files), 401)
    assert not ok(tenant.get(link))["present"]
    ok(anyone.put(url, content=files))
    assert ok(tenant.get(link))["present"]
    assert new_tenant().get("/v1/build-contexts/abc").status_code == 404


@pytest.mark.parametrize(
    "body",
    [
        {"steps": [{"type": "ADD", "args": ["a", "b"]}]},
        {"steps": [{"type": "ENV", "args": ["A"]}]},
        {"steps": [{"type": "RUN", "args": []}]},
        {"steps": [{"type": "COPY", "args": ["a", "b", "", "rwx"], "filesHash": "abc"}]},
        {"steps": [{"type": "COPY", "args": ["a", "b"], "filesHash": "never-uploaded"}]},
        {"fromImage": "registry.invalid/app", "fromTemplate": "base"},
        {"fromTemplate": "unknown"},
        {"fromImage": "registry.invalid/app", "fromImageRegistry": {"type": "registry"}},
    ],
)
def test_a_bad_recipe_leaves_the_build_waiting(tenant, reserved, body):
    path = "/templates/{templateID}/builds/{buildID}".format(**reserved)
    expect_error(tenant.post(f"/v2{path}", json=body), 400)
    assert ok(tenant.get(f"{path}/status"))["status"] == "waiting"


def test_concurrent_builds_of_one_recipe_both_stay_usable(tenant):
    def reserve():
        return ok(tenant.post("/v3/templates", json={"name": "app", "maxCpuCount": 1}))["buildID"]

    def build(id):
        ok(tenant.post(f"/v2/templates/app/builds/{id}", json={}))
        assert ok(tenant.get(f"/v1/templates/app/builds/{id}", params={"wait": True}))["state"] == "ready"

    first, second = reserve(), reserve()
    build(first)
    build(second)
    assert [it["buildID"] for it in ok(tenant.get("/templates/app/tags"))] == [second]
    ok(tenant.post("/sandboxes", json={"templateID": f"app:{first}"}))
    expect_error(tenant.post("/sandboxes", json={"templateID": f"app:{first}", "cpuCount": 2}), 400)

    build(reserve())
    for id in first, second:
        expect_error(tenant.post("/sandboxes", json={"templateID": f"app:{id}"}), 404)


def test_another_tenant_cannot_see_the_resources(tenant, new_tenant, reserved):
    volume = ok(tenant.post("/volumes", json={"name": "data"}))["volumeID"]
    secret = ok(tenant.post("/secrets", json={"name": "key", "value": "v"}))["secretID"]
    template = f"/templates/{reserved['templateID']}"
    build, stranger = f"{template}/builds/{reserved['buildID']}", new_tenant()
    for method, path, body in [
        ("GET", f"{template}/files/abc", None),
        ("GET", f"{template}/tags", None),
        ("GET", f"{template}/tags/groups", None),
        ("GET", template, None),
        ("GET", f"{template}/builds", None),
        ("PATCH", f"/v2{template}", {}),
        ("GET", f"{build}/logs", None),
        ("GET", f"{build}/status", None),
        ("POST", f"/v2{build}", {}),
        ("GET", "/templates/aliases/app", None),
        ("POST", "/templates/tags", {"target": reserved["templateID"], "tags": ["a"]}),
        ("DELETE", "/templates/tags", {"name": reserved["templateID"], "tags": []}),
        ("GET", f"/volumes/{volume}", None),
        ("DELETE", f"/volumes/{volume}", None),
        ("GET", f"/secrets/{secret}", None),
        ("POST", f"/secrets/{secret}", {"value": "w"}),
        ("DELETE", f"/secrets/{secret}", None),
    ]:
        expect_error(stranger.request(method, path, json=body), 404)
    assert (
        ok(stranger.get("/volumes")) == ok(stranger.get("/secrets")) == ok(stranger.get("/templates")) == []
    )


def test_a_volume_token_is_limited_to_its_volume_and_its_keys_scopes(server, new_tenant):
    principal = f"tenant-{uuid4().hex}"
    owner, reader = new_tenant(principal=principal), new_tenant(principal=principal, scopes=["read:sandbox"])
    mine, other = (ok(owner.post("/volumes", json={"name": name})) for name in "ab")
    content, top = f"/volumecontent/{mine['volumeID']}", {"path": "/"}
    for token in other["token"], owner.key, None:
        expect_error(server.client(token).get(f"{content}/dir", params=top), 401)
    expect_error(server.client(mine["token"]).get("/volumes"), 401)
    weak = server.client(ok(reader.get("/volumes/a"))["token"])
    assert ok(weak.get(f"{content}/dir", params=top)) == []
    for method, route in ("PUT", "file"), ("POST", "dir"), ("PATCH", "path"), ("DELETE", "path"):
        expect_error(weak.request(method, f"{content}/{route}", params={"path": "/a"}), 403)
    for query in {"path": "../a"}, {"path": "a", "uid": 1 << 32}, {"path": "a", "mode": -1}:
        expect_error(server.client(mine["token"]).put(f"{content}/file", params=query), 400)


def test_a_volumes_files_can_have_any_id_that_a_sandbox_has(server, tenant):
    volume = ok(tenant.post("/volumes", json={"name": "high-ids"}))
    client, content = server.client(volume["token"]), f"/volumecontent/{volume['volumeID']}"
    made = ok(client.put(f"{content}/file", params={"path": "a", "uid": 501234, "gid": 70000}))
    assert (made["uid"], made["gid"]) == (501234, 70000)
    unmapped = {"uid": 1000, "gid": (1 << 31) - 1}
    expect_error(client.request("PATCH", f"{content}/path", params={"path": "a"}, json=unmapped), 400)
    changed = ok(client.request("PATCH", f"{content}/path", params={"path": "a"}, json={"gid": 70001}))
    assert (changed["uid"], changed["gid"]) == (501234, 70001)
