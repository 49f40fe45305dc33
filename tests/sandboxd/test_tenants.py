import re

import pytest

from sandlot.api.vendors.sandboxd.formats import parse_id
from tests.sandboxd.client import UNKNOWN, Sandboxd, legacy_error, v1_error
from tests.support.client import ok
from tests.support.route_walk import Walk

WALK = Walk(
    "sandboxd",
    bodies={
        "/exec": {"cmd": ["true"]},
        "/keepalive": {"until": 2**33},
        "/claim": {"external_user_id": "thief"},
        "/restore": {"snapshot": "2026-06-03-141500"},
        "/tasks": {"prompt": "hello"},
        "/v1/sandboxes": {"project": {"id": "new", "user_id": "u1"}, "template": "base"},
        "/v1/snapshots": {"source_sandbox_id": UNKNOWN, "name": "copy"},
    },
    params={"/files": {"path": "a"}, "/files/content": {"path": "a"}},
)


def test_only_the_probes_are_open(server):
    for key in None, "wrong":
        assert WALK.open_paths(server.client(key)) == ["/sandboxd/healthz", "/sandboxd/readyz"]


@pytest.mark.parametrize("key", [None, "wrong"])
def test_a_bad_key_is_refused_in_each_routes_own_envelope(server, key):
    client = server.client(key)
    routes = [(method, re.sub("{.*?}", UNKNOWN, path)) for method, path, *_ in WALK.routes()]
    for method, path in [*routes, ("GET", "/sandboxd/v1"), ("GET", "/sandboxd/v1x")]:
        if f"{path}/".startswith("/sandboxd/v1/"):
            v1_error(client.request(method, path), 401, "unauthorized")
        elif not path.endswith(("/healthz", "/readyz")):
            assert legacy_error(client.request(method, path), 401) == "unauthorized"


def test_another_tenants_resources_are_not_found(new_tenant):
    other = new_tenant()
    with Sandboxd(new_tenant()) as own, Sandboxd(other) as theirs:
        sandbox = own.project("site")
        sandbox.v1.do("stop")
        body = {"source_sandbox_id": sandbox.id, "name": "mine"}
        snapshot, before = ok(own.post("/v1/snapshots", json=body)), sandbox.row()
        for route in WALK.routes():
            if "{" in route[1]:
                real = WALK.ask(
                    other, route, id=sandbox.id, snapshot=snapshot["id"], user="u1", project="site"
                )
                none = WALK.ask(other, route, id=UNKNOWN, snapshot=UNKNOWN)
                assert real.status_code == none.status_code == (200 if "purge" in route[1] else 404), route
                said = real.text.replace(
                    str(parse_id(sandbox.id)), str(parse_id(UNKNOWN))
                )  # it may echo the id
                assert "{snapshot}" in route[1] or said == none.text, route
        assert (theirs.ids(), ok(theirs.get("/v1/snapshots"))) == ([], {"snapshots": []})
        assert theirs.post("/v1/snapshots", json=body).status_code == 404
        copy = {"project": {"id": "site", "user_id": "u1"}, "from_snapshot": snapshot["id"]}
        assert theirs.post("/v1/sandboxes", json=copy).status_code == 404
        assert theirs.project("site").id != sandbox.id
        assert sandbox.row() == before
        ok(own.delete(f"/v1/snapshots/{snapshot['id']}"))


def test_read_only_key_changes_nothing_and_gets_no_private_url(new_tenant):
    reader = new_tenant(principal="sandboxd-reader", scopes=["read:sandbox"])
    with Sandboxd(new_tenant(principal="sandboxd-reader")) as own:
        sandbox = own.project(visibility="private")
        for route in WALK.routes():
            if route[0] != "GET":
                assert WALK.ask(reader, route, id=sandbox.id).status_code == 403, route
        assert ok(reader.get(f"/sandboxd{sandbox.v1.path}"))["preview"]["url"] == ""
