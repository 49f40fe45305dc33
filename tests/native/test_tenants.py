"""One tenant can never see or touch another's."""

import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from sandlot.api import discover
from tests.support.client import expect_error, ok, sse_events
from tests.support.route_walk import UPGRADE, Walk

# For the routes that would refuse an empty request before they look for the sandbox.
BODIES = {
    "/exec": {"argv": ["true"]},
    "/exec/stream": {"argv": ["true"]},
    "/commands": {"argv": ["true"]},
    "/signal": {"signal": 9},
    "/files/mkdir": {"path": "new"},
    "/files/move": {"path": "secret", "destination": "moved"},
    "/timeout": {"timeout_seconds": 1},
    "/extend": {"auto_delete_hours": 1},
    "/convert": {"tier": "ephemeral"},
    "/claim": {"external_user_id": "thief"},
}
PARAMS = {end: {"path": "secret"} for end in ("/files/content", "/files/stat", "/files/watch", "/files")}
WALK = Walk("native", BODIES, PARAMS)
every_route, ask = WALK.routes, WALK.ask


def test_every_api_has_a_tenant_isolation_test():
    for api in discover():
        assert "WALK = Walk(" in (Path(__file__).parents[1] / api / "test_tenants.py").read_text()


def test_every_route_but_the_probes_needs_a_key(server, box):
    for key in None, "e2b_" + "0" * 40:
        stranger = server.client(key)
        assert WALK.open_paths(stranger, id=box.id) == ["/healthz", "/readyz"]
        expect_error(stranger.get("/v1/no/such/route"), 401, "unauthorized")


@pytest.mark.parametrize("same", ["org", "principal"])
def test_no_route_shows_or_touches_another_tenants_sandbox(new_tenant, same):
    owner = new_tenant(**{"org": "one", same: f"same-{same}"})
    other = new_tenant(**{"org": "two", same: f"same-{same}"})
    box = owner.create(name="private", external={"user_id": "8000", "project_id": "8000"})
    box.write("secret", b"mine")
    command = box.spawn(["sleep", "600"])
    before = box.info()

    for route in every_route():
        if "/sandboxes/{id}" in route[1]:
            for ref in box.id, "private":
                response = ask(other, route, id=ref, cid=command.split("/")[-1])
                assert (response.status_code, response.json()["code"]) == (404, "sandbox_not_found"), route
        else:
            response = ask(other, route)
            assert response.status_code < 500, route
            assert box.id not in response.text, route
    assert other.events(sandbox=box.id) == []
    expect_error(other.get("/v1/sandboxes?all=true"), 403)
    expect_error(other.post("/v1/sandboxes", json={"id": box.id}), 409)

    assert box.info() == before
    assert (box.read("secret"), ok(box.get(command))["phase"]) == (b"mine", "running")


def test_tenant_cannot_act_as_the_operator(api, new_tenant):
    tenant = new_tenant()
    expect_error(tenant.post("/v1/keys", json={"principal": "me"}), 403)
    expect_error(tenant.put("/v1/quotas/principal/me", json={"ephemeral": 99}), 403)
    for path in "/v1/keys", "/v1/quotas", "/v1/pools":
        expect_error(tenant.get(path), 403)
    expect_error(api.post("/v1/keys", json={"principal": "@operator"}), 400)
    assert tenant.create().id in set(api.ids(all=True)) - set(api.ids())


NEEDS = {
    "read:sandbox": ("GET", "/v1/sandboxes/{id}/files/content", {}),
    "write:sandbox": ("POST", "/v1/sandboxes/{id}/files/mkdir", {}),
    "exec:sandbox": ("POST", "/v1/sandboxes/{id}/exec", {}),
    "attach:sandbox": ("GET", "/v1/sandboxes/{id}/sessions/{sid}", UPGRADE),
}


def test_each_scope_opens_only_its_own_routes(new_tenant):
    box = new_tenant(principal="scoped").create()
    box.write("secret", b"")
    for scope in NEEDS:
        client = new_tenant(principal="scoped", scopes=[scope])
        statuses = {need: ask(client, route, id=box.id).status_code for need, route in NEEDS.items()}
        assert statuses.pop(scope) < 300
        assert set(statuses.values()) == {403}


def test_key_that_only_reads_changes_nothing(new_tenant):
    box = new_tenant(principal="reader").create()
    reader = new_tenant(principal="reader", scopes=["read:sandbox"])
    for route in every_route():
        if route[0] != "GET" and "/sandboxes" in route[1] and not route[1].endswith("/export"):
            assert ask(reader, route, id=box.id).status_code == 403, route


def test_key_is_shown_once_stored_hashed_and_revocable(server, api):
    made = ok(api.post("/v1/keys", json={"principal": "leaver", "org": "acme"}))
    assert re.fullmatch("e2b_[0-9a-f]{40}", made["key"])
    client = server.client(made["key"])
    assert ok(client.get("/v1/me"))["org"] == "acme"
    assert ok(server.client(None).get("/v1/me", headers={"X-API-Key": made["key"]}))["principal"] == "leaver"
    stored = b"".join(path.read_bytes() for path in server.data_dir.glob("sandlot.db*"))
    assert made["key"] not in f"{stored}{api.get('/v1/keys').text}{api.events()}{server.log()}"
    with client.stream("GET", "/v1/events?follow=true") as response:
        ok(api.delete(f"/v1/keys/{made['id']}"))
        assert [(name, data["code"]) for name, data, _ in sse_events(response)] == [("error", "unauthorized")]
    expect_error(client.get("/v1/sandboxes"), 401)


def test_loopback_is_trusted_only_when_enabled_and_not_through_a_proxy(start_server):
    server = start_server(trust_loopback=True)
    local = server.client(None)
    assert ok(local.get("/v1/me"))["operator"]
    assert ok(local.get("/v1/me", headers={"Origin": server.url, "Sec-Fetch-Site": "same-origin"}))[
        "operator"
    ]
    for name, value in [
        ("X-Forwarded-For", "127.0.0.1"),
        ("Forwarded", "for=127.0.0.1"),
        ("Via", "1.1 proxy"),
        ("Origin", "http://127.0.0.1:1"),
        ("Origin", "null"),
        ("Sec-Fetch-Site", "same-site"),
        ("Host", "rebound.example"),
        ("Authorization", "Bearer wrong"),
        ("Authorization", "Basic eDp5"),
    ]:
        expect_error(local.get("/v1/me", headers={name: value}), 401)


def test_quota_is_enforced_under_a_race_and_a_delete_frees_it(new_tenant):
    tenant = new_tenant()
    expect_error(tenant.post("/v1/sandboxes", json={"user": "ghost"}), 400)
    with ThreadPoolExecutor(20) as pool:
        responses = list(pool.map(lambda _: tenant.post("/v1/sandboxes"), range(20)))
    assert sorted(response.status_code for response in responses) == [201] * 3 + [429] * 17
    ok(tenant.post(f"/v1/sandboxes/{tenant.ids()[0]}/stop"))
    response = tenant.post("/v1/sandboxes")
    error = expect_error(response, 429, "quota_exceeded")
    assert (error["limit"], error["used"], response.headers["retry-after"]) == (3, 3, "30")
    tenant.create(tier="persistent")
    assert expect_error(tenant.post("/v1/sandboxes", json={"tier": "persistent"}), 429)["limit"] == 1
    ok(tenant.delete(f"/v1/sandboxes/{tenant.ids(tier='ephemeral')[0]}"))
    assert (
        expect_error(tenant.post("/v1/sandboxes", json={"disk_gb": 11}), 429)["resource"]
        == "ephemeral_disk_gb"
    )
    tenant.create()


def test_quota_is_the_principals_then_the_organisations_then_the_default(api, new_tenant):
    tenant = new_tenant(principal="a/b", org="frugal")
    ok(api.put("/v1/quotas/org/frugal", json={"ephemeral": 0, "persistent": 0}))
    assert expect_error(tenant.post("/v1/sandboxes"), 429)["limit"] == 0
    ok(api.put("/v1/quotas/principal/a%2Fb", json={"ephemeral": 1}))
    tenant.create()
    assert expect_error(tenant.post("/v1/sandboxes"), 429)["limit"] == 1
    expect_error(tenant.post("/v1/sandboxes", json={"tier": "persistent"}), 429)
    ok(api.delete("/v1/quotas/principal/a%2Fb"))
    ok(api.delete("/v1/quotas/org/frugal"))
    tenant.create()
    expect_error(api.put("/v1/quotas/org/frugal", json={"ephemeral": -1}), 400)
