"""Copies and measures of a disk that is a directory."""

import json
import os
import socket
import stat
import struct
import subprocess

import pytest

from sandlot.backends.local import id_maps
from sandlot.backends.local.disks import directory_trees
from sandlot.backends.local.disks.directory_driver import DirectoryDiskDriver
from sandlot.backends.local.socket_paths import short_socket_path
from sandlot.model.errors import SandboxFault, SetupError
from tests.support import host

DEFAULT_ACL = struct.pack("<I" + "HHi" * 3, 2, 1, 7, -1, 4, 5, -1, 32, 0, -1)


@pytest.fixture
def disk():
    with host.scratch_dir() as directory:
        (directory / "disk/upper").mkdir(parents=True)
        (directory / "disk/disk.json").write_text(json.dumps({"version": 1, "size_mb": 64}))
        yield directory / "disk"
        subprocess.run(["rm", "-rf", *directory.iterdir()], check=True)


def facts(top):
    found = {}
    for path in top, *top.rglob("*"):
        info, names = path.lstat(), os.listxattr(path, follow_symlinks=False)
        content = path.read_bytes() if stat.S_ISREG(info.st_mode) else path.is_symlink() and path.readlink()
        attributes = {name: os.getxattr(path, name, follow_symlinks=False) for name in names}
        numbers = info.st_mode, info.st_uid, info.st_gid, info.st_nlink, info.st_rdev, info.st_mtime_ns
        found[path.relative_to(top)] = *numbers, attributes, content
    return found


def test_copy_keeps_all_that_an_overlay_and_its_programs_can_tell(disk):
    upper, copy = disk / "upper", disk.with_name("copy")
    (upper / "opaque/shut").mkdir(parents=True)
    (file := upper / "opaque/shut" / os.fsdecode(b"\xff\n")).write_text("text")
    os.chown(file, 1235, 78)
    file.chmod(0o6710)
    os.setxattr(
        file, "security.capability", struct.pack("<6I", 0x03000001, 1024, 0, 0, 0, id_maps.first_id())
    )
    os.setxattr(upper / "opaque", "user.overlay.opaque", b"y")
    os.setxattr(upper / "opaque", "system.posix_acl_default", DEFAULT_ACL)
    os.mknod(upper / "whiteout", stat.S_IFCHR, 0)
    os.mkfifo(upper / "pipe")
    (upper / "out").symlink_to(disk / "disk.json")
    for number, source in enumerate([file, file, upper / "whiteout", upper / "out"]):
        os.link(source, upper / f"link{number}", follow_symlinks=False)
    with socket.socket(socket.AF_UNIX) as listener, short_socket_path(upper / "socket") as address:
        listener.bind(address)
    with open(upper / "holes", "wb") as holes:
        os.pwrite(holes.fileno(), b"middle", 4 << 20)
        holes.truncate(8 << 20)
    (upper / "opaque/shut").chmod(0)

    directory_trees.copy(disk, copy)
    assert facts(copy / "upper") == facts(upper)
    assert sorted(os.listdir(copy)) == ["disk.json", "upper"]
    assert directory_trees.disk_usage(copy) == directory_trees.disk_usage(disk) < 1 << 20


def test_directory_that_becomes_a_link_in_mid_copy_is_not_followed(disk, monkeypatch):
    (outside := disk.with_name("outside")).mkdir()
    (inside := disk / "upper/inside").mkdir()
    for directory in inside, outside:
        for name in "ab":
            (directory / name).write_text(directory.name)

    def swap(*arguments, real=directory_trees._copy_entry):
        if arguments[2] in "ab" and not inside.is_symlink():
            inside.rename(inside.with_name("moved"))
            inside.symlink_to(outside)
        real(*arguments)

    monkeypatch.setattr(directory_trees, "_copy_entry", swap)
    directory_trees.copy(disk, copy := disk.with_name("copy"))
    assert inside.is_symlink()
    assert [(copy / "upper/inside" / name).read_text() for name in "ab"] == ["inside", "inside"]


def test_copy_of_a_disk_that_is_erased_meanwhile_fails(disk, monkeypatch):
    monkeypatch.setattr(directory_trees, "_copy_entry", lambda *_: DirectoryDiskDriver().remove(disk))
    monkeypatch.setattr(directory_trees, "_copy_metadata", lambda *_: None)
    with pytest.raises(FileNotFoundError):
        directory_trees.copy(disk, disk.with_name("copy"))
    assert not disk.exists()


def test_paths_may_be_long_but_not_endlessly_deep(disk):
    def dig(name, depth):
        fd = os.open(disk / "upper", os.O_RDONLY)
        for _ in range(depth):
            os.mkdir(name, dir_fd=fd)
            above, fd = fd, os.open(name, os.O_RDONLY, dir_fd=fd)
            os.close(above)
        os.close(fd)

    dig("n" * 200, 30)
    directory_trees.copy(disk, disk.with_name("long"))
    assert directory_trees.disk_usage(disk.with_name("long")) == directory_trees.disk_usage(disk) < 64 << 20
    dig("d", 1001)
    before = os.listdir("/proc/self/fd")
    assert directory_trees.disk_usage(disk) > 64 << 20
    with pytest.raises(SandboxFault, match="deep"):
        directory_trees.copy(disk, disk.with_name("deep"))
    assert len(os.listdir("/proc/self/fd")) <= len(before)


def test_newer_formats_are_refused(disk):
    for name in "disk.json", "ids.json":
        (disk / name).write_text(json.dumps({"version": 99}))
    with pytest.raises(SandboxFault, match="newer"):
        directory_trees.size_limit(disk)
    with pytest.raises(SetupError, match="newer"):
        id_maps.read_record(disk)


def test_ids_of_the_first_release_are_roots_with_disk_images(disk):
    (disk / "ids.json").write_text('{"first_id": 1900000000, "count": 65536}')
    assert id_maps.check_record(disk, None) == id_maps.IdRecord(1900000000, directories=False)
    with pytest.raises(SetupError, match="runs as root"):
        id_maps.check_record(disk, (100_000, 100_000))
