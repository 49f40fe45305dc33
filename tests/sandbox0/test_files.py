import base64
import json
import random

from websockets.sync.client import connect

from tests.sandbox0.vendor import data, expect_error, path


def test_files_round_trip(sandbox, http):
    name, content = "deep/é %+#?.json", random.Random(0).randbytes(300_001)
    assert sandbox.write_file(name, content).data.written
    assert sandbox.read_file(f"/workspace/{name}") == content
    plain = http.get(path(sandbox, "/files"), params={"path": name})
    assert plain.headers["content-type"] == "application/octet-stream"
    wrapped = data(http.get(plain.url, headers={"Accept": "application/json"}))
    assert (wrapped["encoding"], base64.b64decode(wrapped["content"])) == ("base64", content)

    assert sandbox.mkdir("deep/er/still", recursive=True).data.created
    assert sandbox.move_file(name, "deep/moved").data.moved
    sandbox.cmd("ln -s moved deep/link")
    listed = {it.name: it for it in sandbox.list_files("deep")}
    assert {name: it.type_ for name, it in listed.items()} == {
        "er": "dir",
        "link": "symlink",
        "moved": "file",
    }
    assert (listed["link"].is_link, listed["link"].link_target) == (True, "moved")
    info = sandbox.stat_file("deep/moved")
    assert (info.path, info.size, info.mode) == ("/workspace/deep/moved", len(content), "0644")
    assert sandbox.delete_file("deep").data.deleted
    assert sandbox.list_files("/workspace") == []


def test_errors_have_their_codes(sandbox, http):
    sandbox.write_file("file", b"old")
    files = path(sandbox, "/files")
    expect_error(http.get(f"{files}?path=absent"), 404, "file_not_found")
    expect_error(http.get(f"{files}/list?path=absent"), 404, "directory_not_found")
    expect_error(http.get(f"{files}/list?path=file"), 409, "path_not_directory")
    expect_error(http.post(f"{files}?path=file&mkdir=true"), 409, "path_exists")
    expect_error(http.post(f"{files}?path=/etc/new", content=b"x"), 403, "permission_denied")
    expect_error(http.post(f"{files}?path=file", content=bytes((100 << 20) + 1)), 413, "file_too_large")
    expect_error(http.get(files), 400, "bad_request")
    assert sandbox.read_file("file") == b"old"


def test_watch_reports_each_kind_of_change(sandbox):
    sandbox.mkdir("top/below", recursive=True)
    stream = sandbox.watch_files("top", recursive=True)
    sandbox.cmd("sh -c 'cd top/below; echo > a; chmod 600 a; mv a b; rm b'")
    events = stream.iter_events()
    seen = [next(events) for _ in range(6)]
    assert [(it.event, it.path.removeprefix("/workspace/top/below/")) for it in seen] == [
        ("create", "a"),
        ("write", "a"),
        ("chmod", "a"),
        ("rename", "a"),
        ("create", "b"),
        ("remove", "b"),
    ]
    assert {(it.type, it.watch_id) for it in seen} == {("event", stream.watch_id)}
    stream.unsubscribe()


def test_watch_socket_outlives_mistakes(sdk, sandbox):
    with connect(
        sdk.websocket_url(path(sandbox, "/files/watch")), additional_headers=sdk.ws_headers()
    ) as socket:

        def ask(message):
            socket.send(json.dumps(message))
            return json.loads(socket.recv(60))

        for wrong in (
            [],
            {"action": "dance"},
            {"action": "subscribe", "path": "absent"},
            {"action": "unsubscribe"},
        ):
            assert ask(wrong)["type"] == "error"
        id = ask({"action": "subscribe", "path": "."})["watch_id"]
        assert ask({"action": "unsubscribe", "watch_id": id}) == {"type": "unsubscribed", "watch_id": id}
