"""One tenant can never see or touch another's."""

from tests.sandbox0.vendor import CmdOptions, data, expect_error, models, path
from tests.support.route_walk import Walk

BODIES = {
    "/sandboxes/{id}": {"config": {"ttl": 1}},
    "/contexts": {"type": "cmd", "cmd": {"command": ["true"]}},
    "/exec": {"data": "x"},
    "/input": {"data": "x"},
    "/signal": {"signal": "KILL"},
    "/move": {"source": "secret", "destination": "moved"},
    "/network": {"mode": "block-all"},
    "/exposed-ports": {"ports": [{"port": 80}]},
    "/mount": {"sandboxvolume_id": "any", "mount_point": "/data"},
    "/unmount": {"sandboxvolume_id": "any", "mount_session_id": "any"},
    "/snapshots": {"name": "stolen"},
    "/services": {"services": []},
    "/previews": {"port": 80},
    "/rootfs/restore": {"snapshot_id": "any"},
    "/templates/{template}": {"spec": {}},
}
WALK = Walk("sandbox0", BODIES, {end: {"path": "secret"} for end in ("/files", "/files/stat")})


def routes():
    return [route for route in WALK.routes() if route[1].startswith("/api/v1")]


def test_every_route_but_the_probes_needs_a_key(server, sandbox):
    for key in None, "e2b_" + "0" * 40:
        stranger = server.client(key)
        assert WALK.open_paths(stranger, id=sandbox.id) == ["/healthz", "/readyz"]
        expect_error(stranger.get(path(sandbox)), 401, "unauthorized")


def test_no_route_shows_or_touches_another_tenants_resources(sdk, http, sandbox, new_tenant):
    sandbox.write_file("secret", b"mine")
    ctx = sandbox.cmd("sleep 600", CmdOptions(wait=False)).context_id
    volume = sdk.volumes.create(models.CreateSandboxVolumeRequest()).id
    snapshot = sdk.volumes.create_snapshot(volume, models.CreateSnapshotRequest("mine")).id
    data(http.post("/api/v1/templates", json={"template_id": "private", "spec": {}}), 201)
    before, other = data(http.get(path(sandbox))), new_tenant()

    for route in routes():
        response = WALK.ask(
            other, route, id=sandbox.id, ctx=ctx, volume=volume, snapshot=snapshot, template="private"
        )
        if "{id}" in route[1]:
            assert expect_error(response, 404, "not_found")["details"]["reason"] == "sandbox_not_found", route
        elif "{" in route[1]:
            expect_error(response, 404, "not_found")
        else:
            assert (
                response.status_code < 500 and sandbox.id not in response.text and volume not in response.text
            )

    assert data(http.get(path(sandbox))) == before
    assert (sandbox.read_file("secret"), sandbox.get_context(ctx).running) == (b"mine", True)
    for client in http, other:
        for each in data(client.get("/api/v1/sandboxvolumes")):
            data(client.delete(f"/api/v1/sandboxvolumes/{each['id']}"))


def test_key_that_only_reads_changes_and_runs_nothing(new_tenant):
    box = new_tenant(principal="sandbox0-reader").create()
    reader = new_tenant(principal="sandbox0-reader", scopes=["read:sandbox"])
    for route in routes():
        if "/sandboxes" in route[1] and (route[0] != "GET" or "/contexts" in route[1]):
            expect_error(WALK.ask(reader, route, id=box.id), 403, "forbidden")
