"""Errors that suggest what the caller meant."""

import httpx
import pytest

from sandlot.model.suggestions import nearest, nearest_field
from tests.support.client import expect_error, ok


@pytest.mark.parametrize(
    ("route", "wrong", "meant"),
    [
        ("exec", "cmd", "command"),
        ("exec", "args", "argv"),
        ("exec", "timeout", "timeout_seconds"),
        ("exec", "timeoutMs", "timeout_seconds"),
        ("exec", "WorkingDir", "cwd"),
        ("exec", "envs", "env"),
        ("create", "timeout", "hard_ttl_seconds"),
        ("create", "cmd", "main"),
        ("create", "cwd", "workdir"),
        ("create", "templateID", "template"),
        ("create", "metadata", "labels"),
        ("create", "envVars", "env"),
        ("create", "memoryMB", "memory_mb"),
        ("create", "mem_limit", "memory_mb"),
        ("create", "cpuCount", "cpu"),
        ("create", "volumes", "mounts"),
    ],
)
def test_other_products_names_lead_to_ours(api, idle_box, route, wrong, meant):
    path = f"/v1/sandboxes/{idle_box.id}/exec" if route == "exec" else "/v1/sandboxes"
    assert f"Did you mean {meant!r}?" in expect_error(api.post(path, json={wrong: 1}), 400)["message"]


@pytest.mark.parametrize(
    "wrong", ["gpu", "region", "hostname", "privileged", "secure", "mode", "", "x" * 999]
)
def test_nothing_unrelated_is_suggested(wrong):
    assert nearest_field(wrong, ["cpu", "cwd", "name", "code", "previews", "registry", "scripts"]) is None


@pytest.mark.parametrize(("wrong", "meant"), [("evn", "env"), ("nme", "name"), ("pool-size", "pool_size")])
def test_a_typo_is_recognised(wrong, meant):
    assert nearest(wrong, ["env", "name", "pool_size"]) == meant


@pytest.mark.parametrize(
    "route",
    [
        "sandboxes",
        "templates",
        "images",
        "snapshots",
        "volumes",
        "credentials",
        "webhooks",
        "one-shot-runs",
        "build-contexts",
        "sandboxes/BOX/commands",
        "sandboxes/BOX/repls",
        "sandboxes/BOX/tasks",
    ],
)
def test_not_found_names_what_was_asked_for(api, idle_box, route):
    answer = api.get(f"/v1/{route.replace('BOX', idle_box.id)}/my-thing")
    assert "my-thing" in expect_error(answer, 404)["message"]


def test_not_found_names_a_keys_id_and_no_secret(api):
    assert "key-12" in expect_error(api.delete("/v1/keys/key-12"), 404)["message"]
    for route in "keys", "credentials":
        assert "9f8E7" not in expect_error(api.delete(f"/v1/{route}/ghp_9f8E7d6c5b4a"), 404)["message"]


def test_the_root_leads_to_the_dashboard(server):
    assert "/ui/" in httpx.get(server.url).json()["message"]
    assert httpx.get(server.url, follow_redirects=True).raise_for_status().url.path == "/ui/"


@pytest.mark.parametrize(
    "path", ["/v1/sandboxes", "/v1/images", "/healthz", "/v2/sandboxes", "/api/v1/templates", "/ciab/health"]
)
def test_a_trailing_slash_changes_nothing(api, path):
    assert api.get(f"{path}/").status_code == api.get(path).status_code == 200


def test_a_trailing_slash_keeps_the_body(api, idle_box):
    assert ok(api.post(f"/v1/sandboxes/{idle_box.id}/exec/", json={"command": "echo a"}))["stdout"] == "a\n"


def test_a_body_with_curly_quotes_is_told_so(api):
    answer = api.post("/v1/sandboxes", content="{\u201cname\u201d: 1}".encode())
    assert "curly quote" in expect_error(answer, 400)["message"]
