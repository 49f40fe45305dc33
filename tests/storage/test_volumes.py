import pytest

from tests.support.client import Box, expect_error, ok


@pytest.fixture
def volume(tenant):
    ok(tenant.post("/v1/volumes", json={"name": "shared", "size_gb": 1 / 32}))
    return "/v1/volumes/shared"


def mounts(path="/data", **more):
    return [{"volume": "shared", "path": path, **more}]


def test_volume_is_shared_limited_and_kept(tenant, volume):
    writer, reader = tenant.create(mounts=mounts()), tenant.create(mounts=mounts("/in/put", read_only=True))
    writer.out("echo one > /data/file")
    assert reader.out("ls -A /in/put; cat /in/put/file") == "file\none\n"
    assert "Read-only" in reader.exec("sudo touch /in/put/new")["stderr"]
    if "disk_gb" not in writer.info()["watched_limits"]:
        assert "No space" in writer.exec("head -c 40M /dev/zero > /data/big; rm /data/big")["stderr"]
    assert Box(tenant, writer.do("fork")).out("cat /data/file; echo two > /data/file") == "one\n"
    writer.do("stop")
    expect_error(tenant.delete(volume), 409, "volume_in_use")
    writer.do("start")
    assert writer.read("/data/file") == b"two\n"


def test_mount_and_unmount_while_it_runs(tenant, volume):
    box = tenant.create()
    mount = box.do("mounts", **mounts()[0])
    assert box.info()["mounts"] == [mount]
    box.write("/data/file", b"kept")
    command = box.do("commands", argv=["sleep", "600"], cwd="/data")["command_id"]
    expect_error(box.delete("/mounts", params={"path": "/data"}), 409, "mount_busy")
    ok(box.delete(f"/commands/{command}"))
    ok(box.delete("/mounts", params={"path": "/data"}))
    assert (box.out("ls -A /data"), box.info()["mounts"]) == ("", [])
    assert tenant.get(f"{volume}/files/content", params={"path": "file"}).content == b"kept"
    ok(tenant.delete(volume))


def test_bad_mount_is_refused_and_not_recorded(tenant, volume):
    box = tenant.create()
    box.out("ln -s /proc/sys kernel; ln -s / top")
    for path in "", "data", "/", "/a/../b", "/proc/x", "/.sandlot", "/workspace/kernel", "/workspace/top":
        assert expect_error(box.post("/mounts", json=mounts(path)[0]), 400)["field"] == "path"
    expect_error(box.post("/mounts", json={"path": "/data"}), 400)
    expect_error(
        box.post("/mounts", json={"path": "/data", "host_path": "/srv"}), 403, "host_path_not_allowed"
    )
    expect_error(tenant.post("/v1/sandboxes", json={"mounts": mounts() + mounts("/again")}), 400)
    expect_error(tenant.post("/v1/volumes", json={"size_gb": 0}), 400)
    assert box.info()["mounts"] == []


def test_volume_snapshot_restore_and_fork(tenant, volume):
    box = tenant.create(mounts=mounts())
    box.write("/data/file", b"old")
    ok(tenant.post(f"{volume}/snapshots", json={"name": "old"}))
    box.write("/data/file", b"new")
    fork = ok(tenant.post(f"{volume}/fork"))
    expect_error(tenant.post(f"{volume}/snapshots/old/restore"), 409, "volume_in_use")
    box.do("stop")
    ok(tenant.post(f"{volume}/snapshots/old/restore"))
    box.do("mounts", volume=fork["id"], path="/fork")
    box.do("start")
    assert box.out("cat /data/file /fork/file") == "oldnew"
    ok(tenant.delete(f"{volume}/snapshots/old"))
    assert ok(tenant.get(f"{volume}/snapshots")) == []


def test_files_of_an_unmounted_volume(tenant, volume):
    entry = ok(tenant.put(f"{volume}/files/content", params={"path": "a/b"}, content=b"text"))
    assert (entry["path"], entry["owner"]) == ("/a/b", "user")
    assert [each["path"] for each in ok(tenant.get(f"{volume}/files"))] == ["/a"]
    expect_error(tenant.get(f"{volume}/files/content", params={"path": "../etc/passwd"}), 400)
    box = tenant.create(mounts=mounts())
    assert box.read("/data/a/b") == b"text"
    ok(tenant.delete(f"{volume}/files", params={"path": "a", "recursive": True}))
    assert box.out("ls -A /data") == ""
