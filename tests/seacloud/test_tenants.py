"""Every route needs credentials, tenants are isolated, and a token has no more rights than its key."""

from uuid import uuid4

from tests.seacloud.client import ROOT, expect_seacloud_error, path_of, runtime
from tests.support.client import ok
from tests.support.route_walk import Walk

WALK = Walk("seacloud", bodies={"/timeout": {"timeout": 60}, "/heartbeat": {"status": "healthy"}})
PRIVATE = {"allowPublicTraffic": False}


def test_only_the_health_probe_is_open(server, create):
    mine, other = create(network=PRIVATE), create()
    holder = server.client(None)
    holder.headers["X-Access-Token"] = other["envdAccessToken"]
    for stranger in server.client(None), server.client("e2b_" + "0" * 40), holder:
        assert WALK.open_paths(stranger, id=mine["sandboxID"], rest="/") == [f"{ROOT}/9000-{{id}}/health"]
    assert server.client(None).get(mine["envdUrl"] + "/health").status_code == 204


def test_another_tenants_resources_are_not_found(tenant, create, new_tenant):
    id, stranger = create()["sandboxID"], new_tenant()
    routes = [route for route in WALK.routes() if "/sandboxes/{id}" in route[1]]
    assert len(routes) == 9
    for route in routes:
        theirs, none = (WALK.ask(stranger, route, id=each) for each in (id, f"sandbox_{uuid4().hex}"))
        assert expect_seacloud_error(theirs, 404) == expect_seacloud_error(none, 404), route
    volume = ok(tenant.post(f"{ROOT}/volumes", json={"name": "mine"}))["volumeID"]
    for method in "GET", "DELETE":
        expect_seacloud_error(stranger.request(method, f"{ROOT}/volumes/{volume}"), 404)
    expect_seacloud_error(
        stranger.post(f"{ROOT}/sandboxes", json={"volumeMounts": [{"name": volume, "path": "/v"}]}), 404
    )
    assert ok(stranger.get(f"{ROOT}/sandboxes")) == ok(stranger.get(f"{ROOT}/volumes")) == []
    assert ok(stranger.get(f"{ROOT}/sandboxes/metrics", params={"sandbox_ids": id}))["items"] == []
    ok(tenant.delete(f"{ROOT}/volumes/{volume}"))


def test_a_key_that_only_reads_changes_nothing(server, new_tenant):
    principal = f"tenant-{uuid4().hex}"
    owner, reader = new_tenant(principal=principal), new_tenant(principal=principal, scopes=["read:sandbox"])
    made = ok(owner.post(f"{ROOT}/sandboxes", json={"waitReady": True, "network": PRIVATE}))
    for route in WALK.routes():
        if route[0] != "GET" and "/sandboxes" in route[1] and not route[1].endswith("/connect"):
            expect_seacloud_error(WALK.ask(reader, route, id=made["sandboxID"]), 403)
    expect_seacloud_error(reader.post(path_of(made) + "/connect", json={"timeout": 3600}), 403)
    weak = runtime(server, ok(reader.get(path_of(made))))
    assert weak.get("/file?path=/etc/passwd").text.startswith("root:")
    for path, body in [
        ("/run", {"cmd": "true"}),
        ("/process.Process/Start", {"process": {"cmd": "true"}}),
        ("/process.Process/GetResult", {"cmdId": "start"}),
        ("/configure", {"envs": {"A": "1"}}),
        ("/file?path=a", {}),
        ("/files/compose", {"source_paths": ["/etc/passwd"], "destination": "a"}),
        ("/proxy/3000/", {}),
    ]:
        expect_seacloud_error(weak.post(path, json=body), 403)
    expect_seacloud_error(weak.get("/envs"), 403)
