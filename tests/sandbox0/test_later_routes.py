"""Routes that only later releases of the client have, over plain HTTP."""

import httpx

from tests.sandbox0.vendor import CmdOptions, data, expect_error, path
from tests.support.waiting import until


def test_a_command_that_is_polled_shows_its_output(http, sandbox):
    id = sandbox.cmd("sh -c 'echo out; echo err >&2; exit 3'", CmdOptions(wait=False)).context_id
    ended = until(lambda: not (it := data(http.get(path(sandbox, f"/contexts/{id}"))))["running"] and it)
    assert (ended["stdout"], ended["stderr"], ended["exit_code"]) == ("out\n", "err\n", 3)


def test_a_service_is_public_and_a_preview_is_private(http, sandbox):
    def get(url):
        return httpx.get(url, trust_env=False, verify=False)

    sandbox.write_file("page", b"hello")
    sandbox.cmd("python3 -m http.server 8000", CmdOptions(wait=False))
    service = {"id": "web", "port": 8000, "ingress": {"public": True}}
    [shown] = data(http.put(path(sandbox, "/services"), json={"services": [service]}))["services"]
    until(lambda: get(shown["public_url"] + "page").text == "hello")

    guarded = service | {"ingress": {"public": True, "routes": [{"id": "r", "auth": {"mode": "bearer"}}]}}
    error = expect_error(
        http.put(path(sandbox, "/services"), json={"services": [guarded]}), 400, "bad_request"
    )
    assert error["details"]["field"] == "services.ingress.routes.auth"
    assert data(http.get(path(sandbox)))["services"] == [shown]

    data(http.put(path(sandbox, "/services"), json={"services": []}))
    grant = data(http.post(path(sandbox, "/previews"), json={"port": 8000, "path": "/page?a=b"}), 201)
    assert get(grant["url"]).text == "hello"
    assert get(grant["target_url"]).status_code == get(shown["public_url"]).status_code == 401


def test_another_tenant_cannot_use_a_sandbox_or_its_copies(http, sandbox, new_tenant):
    other, capture = new_tenant(), {"template_id": "mine", "sandbox_id": sandbox.id}
    expect_error(other.post("/api/v1/templates/from-sandbox", json=capture), 404, "not_found")
    data(http.post("/api/v1/templates/from-sandbox", json=capture), 202)
    expect_error(http.post("/api/v1/templates", json={"template_id": "mine", "spec": {}}), 409, "conflict")
    expect_error(other.post("/api/v1/sandboxes", json={"template": "mine"}), 404, "not_found")
    data(http.post(path(sandbox, "/pause")))
    assert len(data(http.get("/api/v1/usage/windows"))["windows"]) == 1
    assert data(other.get("/api/v1/usage/windows"))["windows"] == []
    data(http.delete("/api/v1/templates/mine"))


def test_metrics_are_the_sandboxs_samples(start_server):
    http = start_server(metrics_interval=0.1).client()
    url = f"/api/v1/sandboxes/{http.create(memory_mb=256).id}/metrics"
    params = {"metrics": "sandbox.memory.limit,sandbox.network.errors", "max_points": 1}
    shown = until(
        lambda: (it := data(http.get(url, params=params)))["freshness"]["status"] != "missing" and it
    )
    [series] = shown["series"]
    assert [point["value"] for point in series["segments"][0]["points"]] == [256 << 20]
    assert [(it["metric"], it["reason"]) for it in shown["gaps"]] == [
        ("sandbox.network.errors", "unsupported")
    ]
    expect_error(http.get(url, params={"metrics": "cpu"}), 400, "bad_request")
