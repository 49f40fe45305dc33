from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.sandboxd.client import UNKNOWN, Sandboxd, legacy_error, v1_error, visit
from tests.support.client import expect_error, ok
from tests.support.waiting import until

PNPM = '#!/bin/sh\necho $1 >> /tmp/pnpm.log\n[ "$1" != dev ] || exec python3 -m http.server "$PORT"\n'


def test_create_get_stop_and_delete(sandboxd):
    sandbox = sandboxd.project("site", git_remote_url="https://git.test/a.git")
    shown = sandbox.v1.info()
    assert shown.keys() == {
        "id",
        "status",
        "template",
        "preview",
        "git_remote_url",
        "created_at",
        "updated_at",
    }
    assert (shown["status"], shown["template"], shown["preview"]["status"]) == (
        "running",
        "base",
        "down",
    )
    row = sandbox.row()
    assert (row["ports"], row["external_user_id"], row["external_project_id"]) == ([3000], "u1", "site")

    sandbox.out(
        "(trap 'echo bye > ~/last; exit' TERM; touch up; sleep 600 & wait) & until [ -e up ]; do :; done"
    )
    for _ in range(2):
        assert sandbox.v1.do("stop")["status"] == "stopped"
    assert sandbox.row()["stopped_at"] > 0
    again = sandboxd.post("/v1/sandboxes", json={"project": {"id": "site", "user_id": "u1"}})
    assert (again.status_code, again.json()["id"], again.json()["status"]) == (200, sandbox.id, "stopped")
    sandbox.wake()
    assert sandbox.out("cat last") == "bye\n"

    assert sandbox.v1.delete().status_code == 204
    v1_error(sandbox.v1.get(), 404, "not_found")
    v1_error(sandbox.v1.delete(), 404, "not_found")
    assert sandboxd.create(id=sandbox.id).out("ls") == "workspace\n"
    assert sandboxd.get("/v1/sandboxes").status_code == 405


def test_a_project_has_one_sandbox_however_many_ask_at_once(sandboxd):
    body = {"project": {"id": "race", "user_id": "u1"}, "template": "base"}
    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(lambda _: sandboxd.post("/v1/sandboxes", json=body), range(8)))
    assert sorted(each.status_code for each in answers) == [200] * 7 + [201]
    [id] = sandboxd.ids(external_project_id="race")
    assert {(each.json()["id"], each.json()["status"]) for each in answers} == {(id, "running")}


def test_native_api_has_the_same_rule(api, sandboxd):
    made, found = (api.put("/v1/external-projects/a%2Fb/sandbox", json={"cpu": 1}) for _ in range(2))
    assert (made.status_code, found.status_code, made.json()["id"]) == (201, 200, found.json()["id"])
    assert sandboxd.post("/v1/sandboxes", json={"project": {"id": "a/b", "user_id": "u"}}).status_code == 200
    expect_error(api.put("/v1/external-projects/c/sandbox", json={"external": {"project_id": "d"}}), 400)


def test_sandbox_in_error_cannot_be_stopped_and_does_not_count_for_its_project(api, sandboxd):
    api.create(scripts=["false"], external={"project_id": "broken"}).wait_for_state("failed")
    [id] = sandboxd.ids(external_project_id="broken")
    v1_error(sandboxd.post(f"/v1/sandboxes/{id}/stop"), 409, "conflict")
    assert sandboxd.project("broken").id != id


@pytest.mark.parametrize(
    "body",
    [
        {"project": None},
        {"project": {"id": "p"}},
        {"project": {"user_id": "u"}},
        {"project": {"id": "p,q", "user_id": "u"}},
        {"template": "base", "from_snapshot": UNKNOWN},
        {"template": "missing"},
        {"visibility": "secret"},
        {"git_remote_url": "git@a.test:b"},
        {"ports": [80]},
    ],
)
def test_bad_create(sandboxd, body):
    valid = {"project": {"id": "p", "user_id": "u"}, "template": "base"}
    response = sandboxd.post("/v1/sandboxes", json=valid | body)
    v1_error(response, 400, "invalid_request")


def test_each_family_has_its_envelope_for_every_error(sandboxd):
    v1_error(sandboxd.post("/v1/sandboxes", content="{"), 400, "invalid_request")
    legacy_error(sandboxd.post("/sandbox", content="{"), 400)
    v1_error(sandboxd.get("/v1/nothing"), 404, "not_found")
    legacy_error(sandboxd.get("/nothing"), 404)
    for path in "/metrics", "/preview-auth":
        assert "not served" in legacy_error(sandboxd.get(path), 400)


def test_dev_server_is_kept_running_and_a_visit_wakes_it(sandbox):
    sandbox.install("pnpm", PNPM)
    sandbox.put("workspace/app/index.html", "hello")
    sandbox.put("workspace/app/package.json", '{"scripts": {"dev": "serve"}}')
    preview = until(lambda: (it := sandbox.v1.info()["preview"])["status"] == "ready" and it)
    assert preview["last_http_status"] == 200
    assert visit(preview["url"]).text == "hello"

    sandbox.out("kill $(pgrep -xf 'python3 -m http.server 3000')")
    until(lambda: sandbox.row()["runtime"]["preview"]["restarts"] == 1)
    until(lambda: sandbox.out("cat /tmp/pnpm.log").split() == ["install", "dev"] * 2)
    sandbox.put("workspace/app/package.json", '{"scripts": {"dev": "serve"}, "version": "2.0.0"}')
    until(lambda: sandbox.out("cat /tmp/pnpm.log").split() == ["install", "dev"] * 3)
    assert sandbox.row()["runtime"]["preview"]["restarts"] == 1
    assert sandbox.v1.do("stop")["preview"] == {"url": preview["url"], "status": "down"}
    assert visit(preview["url"]).text == "hello"
    assert sandbox.row()["status"] == "running"


def test_private_preview_needs_its_url_before_any_wake(sandboxd):
    sandbox = sandboxd.create(ports=[8000], visibility="private")
    sandbox.out("python3 -m http.server 8000 >/dev/null 2>&1 &")
    url = sandbox.created["preview_urls"]["8000"]
    until(lambda: visit(url).status_code == 200)
    assert sandbox.v1.do("stop")["preview"]["url"] == ""
    assert visit(url.partition("slp_")[0]).status_code == 401
    assert sandbox.row()["status"] == "stopped"


def test_custom_template_replaces_the_default(new_tenant):
    tenant = new_tenant()
    recipe = {"name": "react-standard", "steps": [{"env": {"MINE": "yes"}}], "start": "touch ~/started"}
    assert ok(tenant.post("/v1/templates", json=recipe | {"wait": True}))["state"] == "ready"
    with Sandboxd(tenant) as sandboxd:
        sandbox = sandboxd.project(template="")
        until(lambda: sandbox.out("echo $MINE; ls").split() == ["yes", "started", "workspace"])
        ok(sandbox.v1.delete())
        assert sandboxd.create(template_path="/templates/react-standard.img").out("echo $MINE") == "yes\n"
        v1_error(
            sandboxd.post("/v1/sandboxes", json={"project": {"id": "p", "user_id": "u"}}),
            429,
            "quota_exceeded",
        )
    ok(tenant.delete("/v1/templates/react-standard"))
