import re

from tests.sandboxd.client import UNKNOWN, legacy_error, v1_error
from tests.support.client import ok


def test_history_of_a_softly_deleted_sandbox(api, sandboxd):
    sandbox = sandboxd.create()
    sandbox.put("work", "first")
    legacy_error(sandbox.legacy.post("/snapshots"), 409)
    legacy_error(sandbox.legacy.post("/restore", json={"snapshot": "2026-06-03-141500"}), 409)
    ok(sandbox.legacy.delete())
    response = sandbox.legacy.post("/snapshots")
    first, second = response.json(), sandbox.legacy.do("snapshots")
    assert response.status_code == 202
    assert re.fullmatch(r"\d{4}-\d\d-\d\d-\d{6}", first["ts"])
    assert ok(sandbox.legacy.get("/snapshots")) == [
        each | {"compressed_size_bytes": each["size_bytes"], "auto": False} for each in (second, first)
    ]
    assert ok(sandboxd.get("/v1/snapshots")) == {"snapshots": []}

    sandboxd.create(id=sandbox.id).put("work", "second")
    ok(sandbox.legacy.delete())
    legacy_error(sandbox.legacy.post("/restore", json={"snapshot": "2026-06-03-141500"}), 404)
    assert sandbox.legacy.do("restore", snapshot=first["ts"]).keys() == {"size_bytes", "restored_at"}
    assert sandboxd.create(id=sandbox.id).out("cat work") == "first"

    assert sandbox.legacy.do("purge")["freed_bytes"] > first["size_bytes"] + second["size_bytes"]
    assert ok(api.get("/v1/snapshots")) == []


def test_library_snapshot_outlives_its_source_and_copies_only_files(sandboxd):
    source = sandboxd.project(env={"API_KEY": "the source's"})
    source.out("cd workspace/app; git init -q; echo page > index.html")
    body = {"source_sandbox_id": source.id, "name": "My starter"}
    v1_error(sandboxd.post("/v1/snapshots", json=body), 409, "conflict")
    v1_error(sandboxd.post("/v1/snapshots", json=body | {"name": ""}), 400, "invalid_request")
    source.v1.do("stop")
    response = sandboxd.post("/v1/snapshots", json=body)
    snapshot, path = response.json(), f"/v1/snapshots/{response.json()['id']}"
    assert response.status_code == 201
    assert (
        snapshot.items()
        >= (body | {"status": "ready", "visibility": "private", "base_image": "base"}).items()
    )
    assert snapshot["size_bytes"] > 0

    ok(source.v1.delete())
    assert ok(sandboxd.get("/v1/snapshots")) == {"snapshots": [snapshot]}
    assert ok(sandboxd.get(path)) == snapshot
    for copy in (
        sandboxd.project(from_snapshot=snapshot["id"]),
        sandboxd.create(template_path=f"/library/{snapshot['id']}.img"),
    ):
        assert copy.out('ls -A ~/workspace/app; echo "key: $API_KEY"') == "index.html\nkey: \n"

    assert sandboxd.delete(path).status_code == 204
    v1_error(sandboxd.get(path), 404, "not_found")
    for id in snapshot["id"], UNKNOWN, "nonsense":
        body = {"project": {"id": "p", "user_id": "u"}, "from_snapshot": id}
        v1_error(sandboxd.post("/v1/sandboxes", json=body), 404, "not_found")
