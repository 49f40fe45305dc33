"""Volumes and secrets with E2B's Python SDK."""

import io

from e2b import NotFoundException, Sandbox, Secret, SecretException, Volume, VolumeException


def raises(kind, call):
    try:
        call()
    except kind as error:
        return str(error)
    raise AssertionError(f"no {kind}")


volume = Volume.connect(Volume.create("data").volume_id)
assert [(it.volume_id, it.name) for it in Volume.list()] == [(volume.volume_id, "data")]
assert "409" in raises(VolumeException, lambda: Volume.create("data"))

odd = "/a/雪 %+#\n'.bin"
made = volume.write_file(odd, io.BytesIO(bytes(range(256)) * 1000))
assert (made.path, made.name, made.size, made.uid, made.mode) == (odd, odd[3:], 256_000, 1000, 0o644)
assert volume.read_file(odd, "bytes") == bytes(range(256)) * 1000
assert "409" in raises(VolumeException, lambda: volume.write_file(odd, "lost"))
made = volume.write_file(odd, "new", uid=7, gid=8, mode=0o600, force=True)
assert (made.size, made.uid, made.gid, made.mode) == (3, 7, 8, 0o600)
changed = volume.update_metadata(odd, uid=1000)
assert (changed.uid, changed.gid, changed.mode) == (1000, 8, 0o600)

raises(NotFoundException, lambda: volume.make_dir("/b/c"))
made = volume.make_dir("/b/c", gid=9, mode=0o700, force=True)
assert (made.type, made.uid, made.gid, made.mode) == ("directory", 1000, 9, 0o700)

with Sandbox.create(volume_mounts={"/mnt/data": volume}) as sandbox:
    assert sandbox.commands.run("cd /mnt/data; cat a/*; ln -s a link").stdout == "new"
    assert "409" in raises(VolumeException, lambda: Volume.destroy(volume.volume_id))
assert [it.path for it in volume.list("/", depth=2)] == ["/a", odd, "/b", "/b/c", "/link"]
assert (volume.get_info("link").type, volume.get_info("link").target) == ("symlink", "a")
volume.remove("/b")
assert not volume.exists("/b")
raises(NotFoundException, lambda: volume.read_file("/b"))
raises(NotFoundException, lambda: volume.list("/b"))
assert [Volume.destroy(volume.volume_id) for _ in range(2)] == [True, False]

first = Secret.create("api key", "one", {"team": "a"})
assert "409" in raises(SecretException, lambda: Secret.create("api key", "again"))
updated = Secret.update("api key", "two")
assert (updated.secret_id, updated.version, updated.metadata) == (first.secret_id, 2, {"team": "a"})
for name in "b", "c":
    Secret.create(name, "value")
pages = Secret.list(limit=2)
assert [[it.name for it in pages.next_items()] for _ in range(2)] == [["api key", "b"], ["c"]]
assert not pages.has_next
assert Secret.get_info(first.secret_id) == updated
assert [Secret.destroy("b"), Secret.destroy("b"), Secret.exists("b")] == [True, False, False]
print("done")
