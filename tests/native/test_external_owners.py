from tests.support.client import expect_error, ok


def test_kept_disk_goes_back_only_to_its_owner(new_tenant):
    api = new_tenant()
    box = api.create(name="work", external={"user_id": "u1"})
    box.write("file", b"kept")
    ok(box.delete("?keep_disk=true"))
    expect_error(box.get(), 404)
    assert (api.ids(), api.ids(state="detached")) == ([], [box.id])

    again = {"id": box.id, "name": "work", "external": {"user_id": "u1"}}
    wrong = api.post("/v1/sandboxes", json={**again, "external": {"user_id": "u2"}})
    assert expect_error(wrong, 409, "workspace_owner_mismatch")["expected_external_user_id"] == "u1"
    assert "u1" not in str(expect_error(new_tenant().post("/v1/sandboxes", json=again), 409))
    expect_error(api.post("/v1/sandboxes", json={**again, "user": "ghost"}), 400)
    assert api.create(**again).read("file") == b"kept"
    expect_error(api.post("/v1/sandboxes", json=again), 409, "id_taken")


def test_claim_moves_a_sandbox_and_its_disk_to_another_user(new_tenant):
    api = new_tenant()
    box = api.create(external={"user_id": "u1", "project_id": "p1"})
    assert box.do("claim", external_user_id="u2")["external"] == {
        "user_id": "u2",
        "project_id": "p1",
        "workspace_id": "",
    }
    [event] = api.events(type="sandbox.claim")
    assert event["data"] == {"prior_external_user_id": "u1", "new_external_user_id": "u2"}
    assert ok(api.post("/v1/external-users/u1/purge"))["purged_count"] == 0


def test_purge_says_what_it_freed(new_tenant):
    box = new_tenant().create()
    box.out("head -c 8000000 /dev/urandom > data")
    freed = box.do("purge")["freed_bytes"]
    assert 8_000_000 <= freed < 100_000_000
    assert box.client.events(type="sandbox.purge")[0]["data"]["freed_bytes"] == freed


def test_bulk_purge_takes_kept_disks_too(new_tenant):
    api = new_tenant()
    kept = api.create(external={"user_id": "a/b", "project_id": "p"})
    ok(kept.delete("?keep_disk=true"))
    api.create(external={"user_id": "a/b"})
    other = api.create(external={"user_id": "c", "project_id": "p"})
    assert ok(api.post("/v1/external-users/a%2Fb/purge"))["purged_count"] == 2
    assert (api.ids(), api.ids(state="detached")) == ([other.id], [])
    assert ok(api.post("/v1/external-projects/p/purge"))["purged_count"] == 1
    types = [event["type"] for event in api.events(type=["sandbox.purge", "external_*"])]
    assert types == [*["sandbox.purge"] * 2, "external_user.purge", "sandbox.purge", "external_project.purge"]
