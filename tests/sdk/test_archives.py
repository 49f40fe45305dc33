"""Unpacking what a hostile sandbox might send."""

import io
import os
import tarfile
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sandlot import UnsafeDownload
from sandlot.sdk import archives

FILE, DIRECTORY, SYMLINK, HARD = tarfile.REGTYPE, tarfile.DIRTYPE, tarfile.SYMTYPE, tarfile.LNKTYPE


def tar(*members):
    """Build a tar. Each member is a name, a type and a link target."""
    data = io.BytesIO()
    with tarfile.open(fileobj=data, mode="w") as archive:
        for name, kind, target in members:
            info = tarfile.TarInfo(name)
            info.type, info.linkname, info.size = kind, target, 3 * (kind == FILE)
            archive.addfile(info, io.BytesIO(b"new") if kind == FILE else None)
    data.seek(0)
    return data


@pytest.mark.parametrize(
    "members",
    [
        [("../outside", FILE, "")],
        [("a/../../outside", FILE, "")],
        [(".", SYMLINK, "a")],
        [("copy", HARD, "../outside")],
        [("here", SYMLINK, "."), ("here/file", FILE, "")],
        [("a/up", SYMLINK, ".."), ("moved", HARD, "a/up")],
        [("mine/outside", FILE, "")],
        [("copy", HARD, "mine/outside")],
        [("n" * 100_000, FILE, "")],
    ],
)
def test_members_outside_the_directory_are_refused(tmp_path, members):
    (tmp_path / "outside").write_text("old")
    (tmp_path / "in").mkdir()
    (tmp_path / "in/mine").symlink_to(tmp_path)
    with pytest.raises(UnsafeDownload):
        archives.unpack(tar(*members), tmp_path / "in")
    assert (tmp_path / "outside").read_text() == "old"


def test_an_absolute_name_is_refused(tmp_path):
    with pytest.raises(UnsafeDownload):
        archives.unpack(tar((f"{tmp_path}/outside", FILE, "")), tmp_path / "in")
    assert os.listdir(tmp_path) == ["in"]


def test_a_file_replaces_a_link_and_not_its_target(tmp_path):
    (tmp_path / "outside").write_text("old")
    (tmp_path / "in").mkdir()
    (tmp_path / "in/file").symlink_to("../outside")
    archives.unpack(tar(("file", FILE, "")), tmp_path / "in")
    assert [(tmp_path / name).read_text() for name in ("outside", "in/file")] == ["old", "new"]


def test_devices_and_outward_links_are_left_out(tmp_path):
    odd = [("null", tarfile.CHRTYPE, ""), ("up", SYMLINK, ".."), ("twisted", SYMLINK, "a/up/..")]
    assert archives.unpack(tar(("a/up", SYMLINK, ".."), *odd), tmp_path) == ["null", "up", "twisted"]
    assert os.listdir(tmp_path) == ["a"]


@pytest.mark.parametrize("name", ["..\\x", "C:x", "a:stream", "NUL", "com1.txt", ".. ", "dot."])
def test_reserved_windows_names_are_refused_on_windows(tmp_path, monkeypatch, name):
    monkeypatch.setattr(archives, "_WINDOWS", True)
    with pytest.raises(UnsafeDownload, match="Windows"):
        archives.unpack(tar((name, FILE, "")), tmp_path)


def _paths(*steps):
    return st.lists(st.sampled_from(steps), min_size=1, max_size=3).map("/".join)


_MEMBER = st.tuples(
    _paths("a", "b"), st.sampled_from([FILE, DIRECTORY, SYMLINK, HARD]), _paths("a", "b", "..", ".")
)


@settings(max_examples=60)
@given(st.lists(_MEMBER, max_size=8))
def test_no_archive_changes_or_points_at_anything_outside(members):
    with tempfile.TemporaryDirectory() as scratch:
        outside, root = Path(scratch, "1/2/a"), Path(scratch, "1/2/in")
        root.mkdir(parents=True)
        outside.write_text("old")
        with suppress(UnsafeDownload, OSError):
            archives.unpack(tar(*members), root)
        assert (outside.read_text(), outside.stat().st_nlink) == ("old", 1)
        assert sorted(os.listdir(root.parent)) == ["a", "in"]
        assert all(Path(os.path.realpath(path)).is_relative_to(root) for path in root.rglob("*"))
