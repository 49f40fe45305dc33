import io
import os
import stat
import tracemalloc

import pytest

import sandlot
from sandlot import AsyncSandbox

ODD = "a b/😀 %2F+#?'\".txt"


def test_files_round_trip(box):
    assert box.files.write(ODD, "é\r\n", mode=0o600).mode == "0600"
    assert box.files.read_text(ODD) == "é\r\n"
    assert box.files.move(ODD, box.files.mkdir("x/y").path + "/z").size == 4
    assert [entry.path for entry in box.files.list("x", depth=2)] == ["/workspace/x/y", "/workspace/x/y/z"]
    box.files.remove("x", recursive=True)
    with pytest.raises(sandlot.NotFound):
        box.files.stat("x")
    with pytest.raises(sandlot.Forbidden):
        box.files.write("/etc/note", b"")
    assert box.files.write("/etc/note", b"", user="root").owner == "root"


def test_a_file_is_sent_from_its_current_position(box):
    file = io.BytesIO(b"skipped kept")
    file.seek(8)
    box.files.write("part", file)
    assert box.files.read("part") == b"kept"


def test_a_source_that_fails_leaves_the_old_file(box):
    def failing():
        yield b"new"
        raise ZeroDivisionError

    box.files.write("file", "old")
    with pytest.raises(ZeroDivisionError):
        box.files.write("file", failing())
    assert box.files.read("file") == b"old"


def _tree(root):
    return {
        str(path.relative_to(root)): (
            os.readlink(path) if path.is_symlink() else path.is_file() and path.read_bytes(),
            path.lstat().st_mode & 0o700,
        )
        for path in root.rglob("*")
    }


async def test_a_directory_round_trips(async_client, box, tmp_path):
    source = tmp_path / "source"
    (source / "a b/empty").mkdir(parents=True)
    (source / ODD).write_bytes(bytes(range(256)) * 3000)
    (source / ("long" * 50)).write_text("")
    (source / "run").touch(0o755)
    (source / "a b/link").symlink_to("../run")
    os.link(source / ODD, source / "twin")
    expected = _tree(source)
    os.mkfifo(source / "pipe")

    files = AsyncSandbox(async_client, box.info).files
    assert await files.upload(source, "tree") == ["pipe"]
    box.run("ln -s /etc/passwd tree/outward; ln -s tree alias", check=True)
    for path in "tree", "alias":  # the second time over the first
        assert await files.download(path, tmp_path / "copy") == ["outward"]
        assert _tree(tmp_path / "copy") == expected


def test_a_download_that_fails_leaves_the_old_file(box, tmp_path):
    box.run("head -c 1000000 /dev/zero > big; chmod 4755 big", check=True)
    (tmp_path / "big").write_text("old")
    for path, local in ("big", tmp_path / "big"), (".", tmp_path):
        with pytest.raises(sandlot.UnsafeDownload, match="max_bytes"):
            box.files.download(path, local, max_bytes=1000)
        assert _tree(tmp_path) == {"big": (b"old", 0o600)}


def test_a_download_does_not_widen_permissions(box, tmp_path):
    box.run("mkdir -p tree/empty; chmod 700 tree/empty; touch tree/run; chmod 4755 tree/run", check=True)
    (tmp_path / "private").touch(0o600)
    for path, local in (
        ("tree", "tree"),
        ("tree/run", "run"),
        ("tree/run", "private"),
        ("tree/empty", "empty"),
    ):
        box.files.download(path, tmp_path / local)
    modes = [
        stat.S_IMODE((tmp_path / name).stat().st_mode)
        for name in ("tree/empty", "private", "tree/run", "run")
    ]
    assert [*modes[:2], modes[2] & 0o7700, modes[3] & 0o7700] == [0o700, 0o600, 0o700, 0o700]
    box.files.upload(tmp_path / "empty", "again")
    assert box.files.list("again") == []


def test_a_download_writes_into_a_pipe_without_replacing_it(box, tmp_path):
    box.files.write("file", "text")
    os.mkfifo(tmp_path / "pipe")
    with open(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        box.files.download("file", tmp_path / "pipe")
        assert reader.read() == b"text"
    assert (tmp_path / "pipe").is_fifo()


@pytest.mark.slow
def test_no_transfer_loads_a_whole_file_into_memory(box, tmp_path):
    size = 32 << 20
    (tmp_path / "in").mkdir()
    with (tmp_path / "in/big").open("wb") as file:
        file.truncate(size)
    tracemalloc.start()
    try:
        for local, path in (tmp_path / "in/big", "big"), (tmp_path / "in", "directory"):
            box.files.upload(local, path)
            box.files.download(path, tmp_path / path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (tmp_path / "big").stat().st_size == (tmp_path / "directory/big").stat().st_size == size
    assert peak < size / 4


async def test_archives_pass_as_streams(async_client, box):
    box.files.write("from/one", "1")
    box.files.write("from/two", "2")
    box.files.import_tar(box.files.export_tar("from", ["two"]), "to")
    files = AsyncSandbox(async_client, box.info).files
    await files.import_tar(files.export_tar("to"), "on")
    assert [entry.name for entry in box.files.list("on")] == ["two"]


def test_a_watch_fails_on_entry(box):
    with pytest.raises(sandlot.NotFound), box.files.watch("missing"):
        pytest.fail("the block was entered")


def test_a_stream_starts_at_an_offset(box):
    box.files.write("digits", "0123456789")
    read = [b"".join(box.files.stream("digits", offset=offset)) for offset in (0, 7, 10, 1 << 40)]
    assert read == [b"0123456789", b"789", b"", b""]
    with pytest.raises(sandlot.InvalidRequest, match="offset"):
        list(box.files.stream("digits", offset=-1))
