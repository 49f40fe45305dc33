"""The filesystem service, transfers and signed URLs."""

import gzip
import re
import time
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.e2b import protocol
from tests.e2b.protocol import expect_error, frame, frames
from tests.support.client import ok

FORM = {"Content-Type": "multipart/form-data; boundary=cut"}
GZIP = {"Content-Encoding": "gzip"}
END = b"--cut--\r\n"


def part(filename, content, name="file"):
    return (
        f'--cut\r\nContent-Disposition: form-data; name="{name}"; filename="{filename}"\r\n\r\n'.encode()
        + content
        + b"\r\n"
    )


def events(sandbox, watcher, **more):
    found = ok(sandbox.files("GetWatcherEvents", **watcher, **more))["events"]
    return [(it["type"].removeprefix("EVENT_TYPE_"), it["name"]) for it in found]


def test_any_path_can_be_written_and_belongs_to_the_user(shared):
    assert ok(shared.write("/new/deep/a", b"text")) == [{"name": "a", "type": "file", "path": "/new/deep/a"}]
    ok(shared.files("MakeDir", path="/new/b/c"))
    ok(shared.files("Move", source="/new/b/c", destination="/new/d/e"))
    assert set(shared.out("find /new -printf '%u:%g:%m '").split()) == {"user:user:755", "user:user:644"}
    [written] = ok(shared.envd.post("/files", params={"path": "a", "username": "root"}, content=b"root's"))
    assert written["path"] == "/root/a"
    assert shared.read("/root/a").text == "root's"
    expect_error(shared.envd.get("/files", params={"path": "a", "username": "absent"}), 401)


def test_a_file_loses_its_set_id_bits_when_its_owner_changes(shared):
    shared.out("touch setid; chmod 6755 setid")
    ok(shared.envd.post("/files", params={"path": "/home/user/setid", "username": "root"}, content=b""))
    assert shared.out("stat -c %U:%a setid") == "root:755\n"


def test_directory_entries(shared):
    shared.out("mkdir -p l/d; printf abc > l/f; ln -s d l/link; ln -s absent l/lost; touch -d @1.5 l/f l/d/g")
    entries = {it["name"]: it for it in ok(shared.files("ListDir", path="l", depth=5))["entries"]}
    assert list(entries) == ["d", "g", "f", "link", "lost"]
    assert entries["f"] == {
        "name": "f",
        "type": "FILE_TYPE_FILE",
        "path": "/home/user/l/f",
        "size": "3",
        "mode": 0o644,
        "permissions": "-rw-r--r--",
        "owner": "user",
        "group": "user",
        "modifiedTime": "1970-01-01T00:00:01.500000Z",
    }
    links = [(entries[name]["type"], entries[name]["symlinkTarget"]) for name in ("link", "lost")]
    assert links == [("FILE_TYPE_DIRECTORY", "/home/user/l/d"), ("FILE_TYPE_SYMLINK", "absent")]
    for method, path, code in [
        ("Stat", "l/absent", "not_found"),
        ("Stat", "l/f/under", "not_found"),
        ("ListDir", "l/absent", "not_found"),
        ("ListDir", "l/f", "invalid_argument"),
        ("MakeDir", "l/d", "already_exists"),
        ("MakeDir", "l/f", "invalid_argument"),
        ("CreateWatcher", "l/f", "invalid_argument"),
        ("Remove", "", "invalid_argument"),
        ("Remove", "l/absent", None),
    ]:
        assert shared.files(method, path=path).json().get("code") == code, (method, path)
    expect_error(shared.read("l"), 400)
    expect_error(shared.read("l/absent"), 404)


def test_metadata_is_replaced_by_each_upload(shared):
    for headers, expected in ({"X-Metadata-A": "1", "X-Metadata-B": "2"}, {"a": "1", "b": "2"}), ({}, None):
        assert ok(shared.write("m", b"kept", headers=headers))[0].get("metadata") == expected
        assert ok(shared.files("Stat", path="m"))["entry"].get("metadata") == expected
    assert "metadata" in expect_error(shared.write("m", b"lost", headers={"X-Metadata-A": "x" * 5000}), 400)
    assert shared.read("m").text == "kept"


def test_range_requests(shared):
    ok(shared.write("r", b"0123456789"))
    for asked, expected in [
        ("2-4", (206, "234", "bytes 2-4/10")),
        ("7-", (206, "789", "bytes 7-9/10")),
        ("8-99", (206, "89", "bytes 8-9/10")),
        ("-1", (206, "9", "bytes 9-9/10")),
        ("10-", (416, "", "bytes */10")),
        ("0-1,4-5", (200, "0123456789", None)),
    ]:
        answer = shared.read("r", headers={"Range": f"bytes={asked}"})
        assert (answer.status_code, answer.text, answer.headers.get("content-range")) == expected


def test_a_form_may_be_gzipped_and_arrive_a_byte_at_a_time(shared):
    contents = {"f/数 %22q%22;.txt": b"\r\n--cu\r\n", "/tmp/empty": b""}
    body = b"".join(part(*each) for each in contents.items()) + END
    packed = gzip.compress(body[:50]) + gzip.compress(body[50:])
    for data, headers in (body, FORM), (packed, FORM | GZIP):
        written = ok(shared.envd.post("/files", content=(bytes([it]) for it in data), headers=headers))
        assert [it["path"] for it in written] == ['/home/user/f/数 "q";.txt', "/tmp/empty"]
        assert [shared.read(it["path"]).content for it in written] == list(contents.values())


def test_a_broken_upload_leaves_the_old_file(shared):
    ok(shared.write("old", b"kept"))
    for body, headers in [
        (gzip.compress(b"lost")[:-3], GZIP),
        (b"lost", GZIP),
        (b"lost", {"Content-Encoding": "br"}),
        (part("old", b"lost"), FORM),
        (part("old", b"lost", name="other") + END, FORM),
        (b"lost", FORM),
        (b"lost", {"Content-Type": "multipart/form-data"}),
    ]:
        expect_error(shared.write("old", body, headers=headers), 400)
        assert shared.read("old").text == "kept"


@pytest.mark.slow
def test_a_large_gzipped_form_is_not_buffered_in_memory(start_server):
    server = start_server()
    sandbox = protocol.create(server, server.client())

    def peak():
        return (
            int(re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{server.process.pid}/status").read_text())[1]) << 10
        )

    packer = zlib.compressobj(1, wbits=31)
    pieces = [part("big", b"")[:-2], *[bytes(1 << 20)] * 400, b"\r\n" + END]
    body, before = b"".join(map(packer.compress, pieces)) + packer.flush(), peak()
    ok(sandbox.envd.post("/files", content=body, headers=FORM | GZIP))
    assert ok(sandbox.files("Stat", path="big"))["entry"]["size"] == str(400 << 20)
    assert peak() - before < 100 << 20


def test_a_signature_authorizes_only_one_operation(server, shared):
    anyone, later = server.client(None), int(time.time()) + 600
    ok(anyone.post("/files", params=shared.signed("s:é", "write"), content=b"signed"))
    good = shared.signed("s:é", user="user", expiration=later)
    answer = anyone.get("/files", params=good)
    assert (answer.text, answer.headers["access-control-allow-origin"]) == ("signed", "*")
    for change in (
        {"path": "other"},
        {"username": "root"},
        {"signature_expiration": later + 1},
        {"signature": "v1_"},
    ):
        expect_error(anyone.get("/files", params=good | change), 401)
    expect_error(anyone.post("/files", params=good, content=b"lost"), 401)
    assert anyone.get("/files", params=shared.signed("s:é"), auth=("root", "")).text == "signed"
    expired = anyone.get("/files", params=shared.signed("s:é", expiration=1))
    assert expired.json() == {"code": 401, "message": "signature is already expired"}

    two = part("/tmp/first", b"1") + part("/tmp/second", b"2") + END
    expect_error(anyone.post("/files", params=shared.signed("s", "write"), content=two, headers=FORM), 400)
    assert shared.out("cat s; ls /tmp/first /tmp/second 2>/dev/null || true") == "1"


def test_invalid_signatures_are_queued_and_do_not_block_valid_ones(server, shared):
    anyone = server.client(None)
    ok(shared.write("q", b"signed"))
    good = shared.signed("q")
    queries = [good if n % 10 == 9 else good | {"path": f"other-{n}"} for n in range(100)]
    with ThreadPoolExecutor(40) as threads:
        statuses = list(threads.map(lambda it: anyone.get("/files", params=it).status_code, queries))
    assert statuses[9::10] == [200] * 10
    del statuses[9::10]
    assert set(statuses) <= {401, 429}


def test_a_watcher_poll_returns_all_earlier_events(shared):
    ok(shared.files("MakeDir", path="w"))
    watcher = ok(shared.files("CreateWatcher", path="w", recursive=True))
    ok(shared.write("w/a", b"new"))
    assert events(shared, watcher, limit=1) == [("CREATE", "a")]
    assert events(shared, watcher) == [("CHMOD", "a"), ("WRITE", "a")]
    ok(shared.write("w/a", b"again"))
    assert events(shared, watcher) == [("WRITE", "a")]
    ok(shared.files("MakeDir", path="w/d"))
    shared.out("mv w/a w/d/b; rm w/d/b")
    assert events(shared, watcher)[2:] == [("RENAME", "a"), ("CREATE", "d/b"), ("REMOVE", "d/b")]
    ok(shared.files("RemoveWatcher", **watcher))
    assert shared.files("GetWatcherEvents", **watcher).status_code == 404


def test_a_streamed_watch_can_carry_entries(shared):
    ok(shared.files("MakeDir", path="v"))
    request = frame({"path": "v", "includeEntry": True})
    with shared.envd.stream("POST", "/filesystem.Filesystem/WatchDir", content=request) as response:
        messages = frames(response)
        assert next(messages) == {"start": {}}
        ok(shared.write("v/a", b""))
        assert next(messages)["filesystem"]["entry"]["path"] == "/home/user/v/a"


def test_watchers_that_are_never_polled_are_bounded(sandbox):
    watchers = [ok(sandbox.files("CreateWatcher", path=path)) for path in ["/tmp", *["/usr"] * 31]]
    assert "at most 32" in sandbox.files("CreateWatcher", path="/usr").json()["message"]
    sandbox.out("cd /tmp; for n in {1..5100}; do echo > a; echo > b; done")
    assert "events were lost" in sandbox.files("GetWatcherEvents", **watchers[0]).json()["message"]
    ok(sandbox.files("RemoveWatcher", **watchers[1]))
    ok(sandbox.files("CreateWatcher", path="/usr"))
