import pytest

from tests.sandbox0.vendor import APIError, claim, expect_error, models, path


def new_volume(sdk, **fields):
    return sdk.volumes.create(models.CreateSandboxVolumeRequest.from_dict(fields))


def test_volume_is_mounted_saved_restored_and_forked(sdk, sandbox):
    volume = new_volume(sdk, cache_size="2G")
    assert [(it.id, it.cache_size, it.access_mode) for it in sdk.volumes.list()] == [(volume.id, "2G", "RWO")]
    with sandbox.mount(volume.id, "/mnt/data") as mount:
        sandbox.write_file("/mnt/data/note", b"first")
        snapshot = sdk.volumes.create_snapshot(volume.id, models.CreateSnapshotRequest("day one", "why"))
        assert (snapshot.name, snapshot.description, snapshot.volume_id) == ("day one", "why", volume.id)
        assert sdk.volumes.list_snapshots(volume.id) == [sdk.volumes.get_snapshot(volume.id, snapshot.id)]
        sandbox.write_file("/mnt/data/note", b"second")
        fork = sdk.volumes.fork(volume.id, models.ForkVolumeRequest.from_dict({"access_mode": "ROX"}))
        assert sdk.volumes.restore_snapshot(volume.id, snapshot.id).data.status == "restored"
        assert sandbox.read_file("/mnt/data/note") == b"first"
        assert [it.mount_session_id for it in sandbox.mount_status()] == [mount.mount_session_id]
    assert sandbox.mount_status() == []
    assert sdk.volumes.delete_snapshot(volume.id, snapshot.id).data.deleted

    assert sdk.volumes.get(fork.id).source_volume_id == volume.id
    other = claim(sdk)
    other.mount(fork.id, "/data")
    assert other.read_file("/data/note") == b"second"
    assert "Read-only" in other.cmd("touch /data/new").output_raw
    with pytest.raises(APIError) as caught:
        sdk.volumes.delete(fork.id)
    assert (caught.value.status_code, caught.value.code) == (409, "conflict")
    for id in fork.id, volume.id:
        sdk.volumes.delete(id, force=True)
    assert other.mount_status() == sdk.volumes.list() == []


def test_unknown_volumes_and_mounts_are_not_found(sandbox, http):
    expect_error(http.get("/api/v1/sandboxvolumes/absent"), 404, "not_found")
    for route, field in ("mount", "mount_point"), ("unmount", "mount_session_id"):
        body = {"sandboxvolume_id": "absent", field: "/data"}
        expect_error(http.post(path(sandbox, f"/sandboxvolumes/{route}"), json=body), 404, "not_found")
