"""Every route needs credentials, tenants are isolated, and a token has no more rights than its key."""

from uuid import UUID, uuid4

from tests.e2b.protocol import Sandbox, expect_error, shell
from tests.support.client import ok
from tests.support.route_walk import Walk

WALK = Walk("e2b", bodies={"/timeout": {"timeout": 60}})


def test_only_the_health_probe_is_open(server, sandbox):
    assert WALK.open_paths(server.client(None), id=sandbox.id) == ["/health"]
    assert WALK.open_paths(server.client("e2b_" + "0" * 40), id=sandbox.id) == ["/health"]


def test_another_tenants_sandbox_is_not_found(sandbox, new_tenant):
    stranger = new_tenant()
    routes = [
        route for route in WALK.routes() if route[1].startswith(("/sandboxes/{id}", "/v2/sandboxes/{id}"))
    ]
    assert len(routes) > 12
    for route in routes:
        theirs, none = (
            expect_error(WALK.ask(stranger, route, id=f"i{id.hex}"), 404).replace(str(id), "ID")
            for id in (UUID(sandbox.id[1:]), uuid4())
        )
        assert theirs == none, route
    assert ok(stranger.get("/v2/sandboxes")) == ok(stranger.get("/sandboxes")) == []


def test_a_token_opens_one_sandbox_and_nothing_else(server, create):
    mine, other = create(), create()
    forged = other.token[:-1] + ("A" if other.token[-1] != "A" else "B")
    runtime = [route for route in WALK.routes() if route[1].startswith(("/process", "/files"))]
    assert len(runtime) == 20
    for token in mine.token, forged, other.created["trafficAccessToken"], other.client.key:
        other.envd.headers["X-Access-Token"] = token
        assert {WALK.ask(other.envd, route).status_code for route in runtime} == {401}
    expect_error(server.client(mine.token).get(mine.path), 401)


def test_a_token_has_the_scopes_of_its_key(server, new_tenant):
    principal = f"tenant-{uuid4().hex}"
    owner, reader = new_tenant(principal=principal), new_tenant(principal=principal, scopes=["read:sandbox"])
    full = Sandbox(server, owner, ok(owner.post("/v2/sandboxes")))
    ok(full.write("a", b"kept"))
    weak = Sandbox(server, reader, ok(reader.get(full.path)))
    assert weak.created["trafficAccessToken"] is None
    assert weak.read("a").content == b"kept"
    expect_error(weak.write("a", b"lost"), 403)
    assert weak.files("Remove", path="a").json()["code"] == "permission_denied"
    assert weak.run(shell("true"))[0]["last"]["error"]["code"] == "permission_denied"
    anyone = server.client(None)
    assert anyone.get("/files", params=weak.signed("a")).content == b"kept"
    expect_error(anyone.post("/files", params=weak.signed("a", "write"), content=b"lost"), 403)
    assert weak.do("connect", timeout=1).status_code == 200
    for route in WALK.routes():
        if route[0] != "GET" and route[1].startswith(("/sandboxes", "/v2/sandboxes")):
            expect_error(WALK.ask(reader, route, id=full.id), 403)
