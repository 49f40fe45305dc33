import secrets
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.client import Box, expect_error, ok


def test_snapshot_outlives_its_source_and_costs_what_was_written(tenant):
    box = tenant.create(env={"WORD": "kept"}, memory_mb=300)
    box.out("head -c 4M /dev/urandom > data; sudo rm /etc/issue")
    box.spawn("echo of the source")
    digest = box.out("sha256sum data")
    snapshot = box.do("snapshots", name="First_1", labels={"a": "b"})
    assert 4 << 20 < snapshot["size_bytes"] < 32 << 20
    assert (snapshot["sandbox_id"], snapshot["memory_copied"]) == (box.id, False)
    assert ok(box.get("/snapshots")) == ok(tenant.get("/v1/snapshots")) == [snapshot]
    expect_error(box.post("/snapshots", json={"name": "First_1"}), 409, "name_taken")
    ok(box.delete())

    copy = tenant.create(snapshot="First_1")
    ok(tenant.delete(f"/v1/snapshots/{snapshot['id']}"))
    assert (copy.created["snapshot"], copy.created["memory_mb"]) == (snapshot["id"], 300)
    assert "of the source" not in copy.get("/commands").text
    assert copy.out("sha256sum data; test ! -e /etc/issue && echo $WORD") == f"{digest}kept\n"
    expect_error(tenant.post("/v1/sandboxes", json={"snapshot": "First_1"}), 404, "snapshot_not_found")


def test_restore_goes_back_in_each_state(tenant):
    box = tenant.create()
    box.write("file", b"old")
    box.do("pause")
    box.do("snapshots", name="old")
    assert box.do("restore", snapshot="old")["state"] == "stopped"
    box.do("start")
    box.out("echo new > file; touch later")
    assert box.do("restore", snapshot="old")["state"] == "running"
    assert box.out("ls; cat file") == "file\nold"
    other = tenant.create(disk_gb=1)
    expect_error(other.post("/restore", json={"snapshot": "old"}), 409, "snapshot_mismatch")
    assert expect_error(other.post("/restore"), 400)["field"] == "snapshot"


def test_kept_disk_has_snapshots_and_a_purge_erases_them(tenant):
    box = tenant.create(external={"user_id": "u"})
    box.write("file", b"old")
    ok(box.delete(params={"keep_disk": True}))
    box.do("snapshots", name="old")
    tenant.create(id=box.id, external={"user_id": "u"}).write("file", b"new")
    ok(box.delete(params={"keep_disk": True}))
    box.do("restore", snapshot="old")
    assert tenant.create(id=box.id, external={"user_id": "u"}).read("file") == b"old"

    gone = tenant.create(external={"user_id": "u"})
    gone.do("snapshots", name="outliving")
    ok(gone.delete())
    box.do("purge")
    assert [each["name"] for each in ok(tenant.get("/v1/snapshots"))] == ["outliving"]
    assert ok(tenant.post("/v1/external-users/u/purge"))["freed_bytes"] > 0
    assert ok(tenant.get("/v1/snapshots")) == []


def test_fork_is_independent_of_its_source_and_private(tenant):
    box = tenant.create(env={"A": "1"}, labels={"kind": "x"}, previews={"public": True})
    box.write("file", b"both")
    fork = Box(tenant, box.do("fork", name="copy", env={"B": "2"}))
    assert [fork.created[key] for key in ("name", "state", "labels")] == ["copy", "running", {"kind": "x"}]
    assert (fork.created["previews"]["public"], fork.created["memory_copied"]) == (False, False)
    assert fork.out("cat file; echo $A$B; echo mine > file") == "both12\n"
    assert box.read("file") == b"both"
    forks = box.do("forks", count=2)
    ok(box.delete())
    assert [Box(tenant, each).read("file") for each in forks] == [b"both", b"both"]
    assert ok(tenant.get("/v1/snapshots")) == []


def test_forks_are_all_or_none(new_tenant):
    tenant = new_tenant()
    box = tenant.create(name="taken", disk_gb=1)
    expect_error(box.post("/forks", json={"count": 3}), 429, "quota_exceeded")
    expect_error(box.post("/forks", json={"count": 0}), 400)
    expect_error(box.post("/fork", json={"name": "taken"}), 409, "name_taken")
    assert tenant.ids() == [box.id]


def test_another_tenant_reaches_no_snapshot_or_volume(tenant, new_tenant):
    snapshot, volume = (
        tenant.create().do("snapshots", name="s"),
        ok(tenant.post("/v1/volumes", json={"name": "v"})),
    )
    other = new_tenant()
    own = other.create()
    for ref in snapshot["id"], "s":
        expect_error(other.get(f"/v1/snapshots/{ref}"), 404)
        expect_error(other.delete(f"/v1/snapshots/{ref}"), 404)
        expect_error(other.post("/v1/sandboxes", json={"snapshot": ref}), 404)
        expect_error(own.post("/restore", json={"snapshot": ref}), 404)
    for ref in volume["id"], "v":
        for end in "", "/snapshots", "/files":
            expect_error(other.get(f"/v1/volumes/{ref}{end}"), 404)
        expect_error(other.post(f"/v1/volumes/{ref}/fork"), 404)
        expect_error(other.delete(f"/v1/volumes/{ref}"), 404)
        expect_error(own.post("/mounts", json={"volume": ref, "path": "/data"}), 404)
    assert ok(other.get("/v1/snapshots")) == ok(other.get("/v1/volumes")) == []


def test_storage_quota_is_enforced_under_a_race(api, new_tenant):
    name = f"storer-{secrets.token_hex(4)}"
    tenant = new_tenant(principal=name)
    ok(api.put(f"/v1/quotas/principal/{name}", json={"storage_gb": 0.25}))
    with ThreadPoolExecutor(6) as pool:
        answers = list(pool.map(lambda _: tenant.post("/v1/volumes", json={"size_gb": 0.125}), range(6)))
    assert sorted(answer.status_code for answer in answers) == [201] * 2 + [429] * 4
    box = tenant.create()
    assert expect_error(box.post("/snapshots"), 429, "quota_exceeded")["resource"] == "storage_gb"
    assert "storage_gb" in [step["reason"] for step in ok(tenant.get("/v1/usage"))["next_steps"]]
    for volume in ok(tenant.get("/v1/volumes")):
        ok(tenant.delete(f"/v1/volumes/{volume['id']}"))
    box.do("snapshots")
    box.do("purge")
    ok(api.delete(f"/v1/quotas/principal/{name}"))


@pytest.mark.parametrize("name", ["a/b", "..", "x" * 129, "snap-00000000-0000-0000-0000-000000000000"])
def test_bad_name_is_refused(idle_box, name):
    assert expect_error(idle_box.post("/snapshots", json={"name": name}), 400)["field"] == "name"
