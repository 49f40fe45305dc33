import hashlib
import io
import random
import tarfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from email.message import Message
from pathlib import Path

import pytest

from tests.support import host
from tests.support.client import expect_error, ok, sse_events
from tests.support.waiting import until

NAMES = ["🎉.txt", "日本語", "a b", 'it\'s "so"', "100%25", "a+b", "#x?y&z=", "-rf", "new\r\nline", "a\\b;c"]


def tar(*members, compression=""):
    """Each member is (name, content) or (name, type, link)."""
    data = io.BytesIO()
    with tarfile.open(fileobj=data, mode=f"w:{compression}") as archive:
        for name, content, *link in members:
            info = tarfile.TarInfo(name)
            if link:
                info.type, info.linkname = content, link[0]
            else:
                info.size = len(content)
            archive.addfile(info, None if link else io.BytesIO(content))
    return data.getvalue()


def listing(box, **params):
    return [entry["path"] for entry in ok(box.get("/files", params=params))]


def test_awkward_names_round_trip(box):
    for name in NAMES:
        assert box.write(f"names/{name}", name.encode())["name"] == name
        response = box.get("/files/content", params={"path": f"/workspace/names/{name}"})
        assert response.content == name.encode()
        header = Message()
        header["Content-Disposition"] = response.headers["content-disposition"]
        assert response.headers["content-disposition"].isascii()
        _, last = header.get_params(header="content-disposition")[-1]
        assert (last[2].encode("latin-1").decode() if isinstance(last, tuple) else last) == name
    assert listing(box, path="names") == sorted(f"/workspace/names/{name}" for name in NAMES)
    for name in NAMES:
        ok(box.delete("/files", params={"path": f"names/{name}"}))
    assert box.out("ls -A names") == ""


def test_name_that_is_not_utf8_does_not_break_a_listing(box):
    box.out(r"touch $'caf\xe9' plain")
    assert len(listing(box)) == 2


def test_concurrent_transfers_are_not_corrupted(box):
    def round_trip(seed):
        piece = random.Random(seed).randbytes(1 << 20)
        box.write(f"file{seed}", (piece for _ in range(32)))
        digest = hashlib.sha256()
        with box.stream("GET", "/files/content", params={"path": f"file{seed}"}) as response:
            for data in response.iter_bytes():
                digest.update(data)
        return digest.digest() == hashlib.sha256(piece * 32).digest()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(round_trip, range(4))) == [True] * 4


def test_unread_download_gets_backpressure_and_blocks_nothing_else(server, box):
    box.out("truncate -s 4G unread")

    def position():
        box.out("true")
        for pid in host.processes(server.data_dir):
            with suppress(OSError):
                for fd in Path(f"/proc/{pid}/fd").iterdir():
                    if fd.readlink().name == "unread":
                        return int(Path(f"/proc/{pid}/fdinfo/{fd.name}").read_text().split()[1])
        return None

    with box.stream("GET", "/files/content", params={"path": "unread"}):
        assert until(lambda: (now := position()) == position() and now) < 64 << 20
    until(lambda: position() is None)


def test_empty_file(box):
    assert box.write("empty", b"")["size"] == 0
    assert box.read("empty") == b""


def test_stat_and_modes(box):
    box.write("bin/tool", b"#!/bin/sh\necho one\n", mode="755")
    box.write("bin/tool", b"#!/bin/sh\necho two\n")
    box.out("ln -s bin/tool link")
    assert box.out(["./link"]) == "two\n"
    entry = ok(box.get("/files/stat?path=bin/tool"))
    assert [entry[key] for key in ("type", "size", "mode", "owner")] == ["file", 19, "0755", "user"]
    link = ok(box.get("/files/stat?path=link"))
    assert (link["type"], link["target"]) == ("symlink", "bin/tool")
    assert box.write("~/note", b"")["path"] == "/home/user/note"


def test_directories(box):
    ok(box.post("/files/mkdir", json={"path": "a/b"}))
    expect_error(box.post("/files/mkdir", json={"path": "a", "parents": False}), 409, "path_exists")
    box.write("a/b/one", b"1")
    box.write("two", b"2")
    assert listing(box) == ["/workspace/a", "/workspace/two"]
    assert listing(box, path="a", depth=5) == ["/workspace/a/b", "/workspace/a/b/one"]
    move = {"path": "two", "destination": "a/b/one"}
    expect_error(box.post("/files/move", json=move), 409, "path_exists")
    ok(box.post("/files/move", json={**move, "overwrite": True}))
    assert box.read("a/b/one") == b"2"
    expect_error(box.delete("/files?path=a"), 409, "directory_not_empty")
    ok(box.delete("/files?path=a&recursive=true"))
    assert listing(box) == []


def test_files_are_reached_as_the_asked_user(box):
    expect_error(box.get("/files/content?path=/etc/shadow"), 403, "permission_denied")
    expect_error(box.put("/files/content?path=/etc/mine", content=b"x"), 403, "permission_denied")
    assert box.write("/etc/mine", b"x", user="root")["owner"] == "root"


@pytest.mark.parametrize(
    ("path", "status", "code"),
    [
        ("missing", 404, "file_not_found"),
        ("/tmp", 400, "not_a_file"),
        ("/dev/zero", 400, "not_a_file"),
        ("/etc/passwd/x", 400, "not_a_directory"),
        ("x" * 300, 400, "bad_path"),
        ("a\0b", 400, "invalid_request"),
        ("", 400, "invalid_request"),
    ],
)
def test_bad_path(idle_box, path, status, code):
    expect_error(idle_box.get("/files/content", params={"path": path}), status, code)


def test_fifo_does_not_hang_the_agent(box):
    box.out("mkfifo pipe")
    expect_error(box.get("/files/content?path=pipe"), 400, "not_a_file")
    expect_error(box.put("/files/content?path=pipe", content=b"x"), 400, "not_a_file")


def test_upload_that_is_cut_off_leaves_the_old_file(box):
    def broken():
        yield b"x" * (1 << 20)
        until(lambda: len(listing(box)) == 2)
        raise OSError("the client's disk failed")

    box.write("kept", b"old")
    with pytest.raises(OSError, match="client's disk"):
        box.write("kept", broken())
    until(lambda: listing(box) == ["/workspace/kept"])
    assert box.read("kept") == b"old"


@pytest.mark.root
def test_upload_past_the_disk_leaves_nothing(api):
    box = api.create(disk_gb=1 / 32)
    expect_error(box.put("/files/content?path=big", content=bytes(40 << 20)), 507, "disk_full")
    assert listing(box) == []
    box.write("small", bytes(1 << 20))


def test_symlink_leads_to_the_sandboxs_own_root(box, tmp_path):
    secret = tmp_path / "secret"
    secret.write_text("host")
    box.out(f"ln -s {secret} link; ln -s ../../../../.. up")
    expect_error(box.get("/files/content?path=link&user=root"), 404)
    box.write(f"up{secret}", b"guest", user="root")
    assert (box.read("link"), secret.read_text()) == (b"guest", "host")


def test_watch(box):
    with box.stream("GET", "/files/watch?path=.&recursive=true") as response:
        events = sse_events(response)
        assert next(events)[0] == "ready"
        box.out("mkdir sub")
        assert next(events)[1] == {"type": "create", "path": "/workspace/sub"}
        box.out("echo x > sub/file; rm sub/file")
        assert [next(events)[1]["type"] for _ in range(3)] == ["create", "write", "remove"]
        box.do("stop")
        assert [(name, data["code"]) for name, data, _ in events] == [("error", "sandbox_not_running")]


def test_export_and_import_carry_a_tree_between_sandboxes(api, box):
    box.out(
        "mkdir -p src/deep; echo hi > src/deep/日本; chmod 750 src/deep/*; ln -s deep src/link; touch other"
    )
    exported = box.post("/files/export", json={"src_dir": "", "paths": None})
    assert exported.headers["content-type"] == "application/x-tar"
    assert exported.headers["content-disposition"] == f'attachment; filename="{box.id}.tar"'
    target = api.create()
    imported = ok(target.post("/files/import", files={"tarball": ("work.tar", exported.content)}))
    assert imported == {"imported": "work.tar", "bytes": len(exported.content), "dest": "/workspace"}
    survey = "find . -mindepth 1 -printf '%p %m %u %y %l\\n' | sort; cat src/link/*"
    assert target.out(survey) == box.out(survey)
    part = box.post("/files/export", json={"src_dir": "/workspace/src", "paths": ["deep"]}).content
    with tarfile.open(fileobj=io.BytesIO(part)) as archive:
        assert archive.getnames() == ["deep", "deep/日本"]


@pytest.mark.parametrize("compression", ["", "gz", "bz2", "xz"])
def test_import_detects_compression(box, compression):
    archive = tar(("a/b", b"text"), compression=compression)
    ok(box.post("/files/import", data={"dest": "form"}, files={"tarball": archive}))
    ok(box.post("/files/import?dest=/tmp/raw", content=archive))
    assert box.out("cat form/a/b /tmp/raw/a/b") == "texttext"


ESCAPES = {
    "dots": [("../escaped", b"x")],
    "inner dots": [("a/../../escaped", b"x")],
    "absolute": [("/tmp/escaped", b"x")],
    "through a symlink": [("link", tarfile.SYMTYPE, "/tmp"), ("link/escaped", b"x")],
    "hard link": [("escaped", tarfile.LNKTYPE, "../../etc/passwd")],
    "device": [("escaped", tarfile.CHRTYPE, "")],
}


@pytest.mark.parametrize("members", ESCAPES.values(), ids=ESCAPES)
def test_archive_cannot_reach_outside_its_destination(box, members):
    expect_error(box.post("/files/import?dest=/tmp/in&user=root", content=tar(*members)), 400, "bad_archive")
    assert box.out("find /tmp -name escaped") == ""


def test_bad_archive_requests(idle_box):
    box = idle_box
    for content in b"", b"not a tar" * 200, tar(("a", bytes(5000)))[:2000]:
        expect_error(box.post("/files/import?dest=/tmp", content=content), 400, "bad_archive")
    assert "tarball" in expect_error(box.post("/files/import", files={"tarbal": b"x"}), 400)["message"]
    expect_error(
        box.post("/files/import", content=b"x", headers={"Content-Type": "multipart/form-data"}), 400
    )
    for path in "-C", "../etc", "/etc":
        assert expect_error(box.post("/files/export", json={"paths": [path]}), 400)["field"] == "paths"
    expect_error(box.post("/files/export", json={"paths": ["missing"]}), 404, "file_not_found")
