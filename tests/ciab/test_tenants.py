from tests.ciab.client import expect_error, frames
from tests.support.client import ok
from tests.support.route_walk import Walk
from tests.support.waiting import until

BODIES = {
    "/exec": {"command": ["true"]},
    "/exec/stream": {"command": ["true"]},
    "/permissions": {"mode": "plan_only"},
    "/permissions/{rid}/respond": {"approved": True},
    "/user-input/{rid}/respond": {"answer": "yes"},
}
WALK = Walk("ciab", BODIES)
NAMED = {"{id}": "sandbox", "{sid}": "session", "{credential}": "credential"}


def test_every_route_but_the_probes_needs_a_key(server, box):
    for key in None, "e2b_" + "0" * 40:
        assert WALK.open_paths(server.client(key), id=box.id) == ["/ciab/health", "/ciab/ready"]
    expect_error(server.client(None).get("/ciab/api/v1/sandboxes"), 401, "unauthorized")


def test_no_route_shows_or_touches_another_tenants_resources(tenant, new_tenant):
    box, other = tenant.create(), new_tenant()
    ids = {"id": box.id, "sid": box.session().id, "credential": tenant.credential("key", value="hush")}
    for route in WALK.routes():
        response = WALK.ask(other, route, **ids)
        if kind := next((kind for mark, kind in NAMED.items() if mark in route[1]), None):
            expect_error(response, 404, f"{kind}_not_found")
        unasked = [id for id in ids.values() if id not in response.request.url.path]  # an error may echo one
        assert not any(id in response.text for id in unasked), route
    expect_error(
        other.post("/ciab/api/v1/sandboxes", json={"agent_provider": "codex", "credentials": ["key"]}),
        404,
        "credential_not_found",
    )
    assert box.info()["state"] == "running"


def test_key_that_only_reads_changes_nothing_and_sees_no_chat(api, client_for, new_tenant):
    owner = client_for(api.new_key("ciab-reader"))
    reader = new_tenant(principal="ciab-reader", scopes=["read:sandbox"])
    box = owner.create()
    ids = {"id": box.id, "sid": box.session().id}
    for route in WALK.routes():
        if any(mark in route[1] for mark in NAMED) and (route[0] != "GET" or "sessions" in route[1]):
            expect_error(WALK.ask(reader, route, **ids), 403, "forbidden")
    with reader.stream("GET", f"/ciab/api/v1{box.path}/stream") as response:
        ok(box.delete())
        assert not any(frame["event"].startswith("session") for frame in frames(response))


def test_query_token_works_only_on_this_api_and_is_not_logged(server, api, box):
    key = ok(api.post("/v1/keys", json={"principal": "ciab-token"}))["key"]
    stranger = server.client(None)
    for url in "/ciab", server.urls["ciab"]:
        assert ok(stranger.get(f"{url}/api/v1/sandboxes", params={"token": key, "state": "running"})) == []
        expect_error(
            stranger.get(f"{url}/api/v1/sandboxes", params={"token": key + "0"}), 401, "unauthorized"
        )
    assert ok(stranger.get("/ciab/api/v1/sandboxes", headers={"X-API-Key": key})) == []
    assert stranger.get("/v1/sandboxes", params={"token": key}).status_code == 401
    last = stranger.get("/ciab/api/v1/nothing", params={"token": key})
    until(lambda: last.headers["x-request-id"] in str(server.log()))
    assert key not in str(server.log()) + last.text
