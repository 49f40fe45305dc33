import io
import random
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from tests.sandboxd.client import v1_error
from tests.support.client import ok
from tests.support.waiting import until

ODD = "src/é 漢+#%.txt"


def listed(sandbox, **params):
    return ok(sandbox.v1.get("/files", params=params))


def read(sandbox, path):
    return sandbox.v1.get("/files/content", params={"path": path})


@pytest.mark.parametrize("status", ["running", "stopped"])
def test_write_list_read_and_export(sandbox, status):
    sandbox.out("cd workspace/app; mkdir -p node_modules .git dist src/.vite; touch dist/x; touch -d @0 old")
    if status == "stopped":
        sandbox.v1.do("stop")
    noise = random.Random(1).randbytes(1 << 20)
    assert sandbox.put(f"workspace/app/{ODD}", noise) == {"path": f"workspace/app/{ODD}", "size": len(noise)}

    top = [{"path": "old", "type": "file", "size": 0}, {"path": "src", "type": "dir"}]
    below = [{"path": ODD, "type": "file", "size": len(noise)}]
    assert listed(sandbox) == {"path": "", "recursive": False, "entries": top}
    assert listed(sandbox, recursive="true")["entries"] == top + below
    assert listed(sandbox, path="src/")["entries"] == below
    answer = read(sandbox, ODD)
    assert (answer.content, answer.headers["content-type"]) == (noise, "text/plain; charset=utf-8")

    export = sandbox.v1.get("/export")
    assert export.headers["content-type"] == "application/zip"
    assert export.headers["content-disposition"] == f'attachment; filename="{sandbox.id}.zip"'
    with zipfile.ZipFile(io.BytesIO(export.content)) as archive:
        assert {name: archive.read(name) for name in archive.namelist()} == {"old": b"", ODD: noise}
    assert sandbox.row()["status"] == status


def test_json_form_of_a_write(sandbox):
    for content, append, size in ("a", True, 1), ("é", False, 2), ("c", True, 3):
        body = {"path": "notes/n", "content": content, "append": append}
        assert ok(sandbox.v1.put("/files", json=body)) == {"path": "notes/n", "size": size}
    assert sandbox.out("cat notes/n") == "éc"
    assert "content" in v1_error(sandbox.v1.put("/files", json={"path": "a"}), 400, "invalid_request")
    assert "path" in v1_error(sandbox.v1.put("/files", content="raw"), 400, "invalid_request")


def test_refusals_change_nothing(sandbox):
    sandbox.out("echo kept > real; ln -s real link; ln -s /tmp out; truncate -s 2097153 workspace/app/big")
    for path in "", "/tmp/a", "../a", "a/../b", "a/", "link", "out/a", ".runtimed/a", "./lost+found", "a\0":
        v1_error(sandbox.v1.put("/files", params={"path": path}, content="x"), 400, "invalid_request")
    for content in b"x" * (25 << 20) + b"x", iter([b"x" * (1 << 20)] * 26):
        assert sandbox.v1.put("/files?path=real", content=content).status_code == 413
    assert sandbox.out("cat real; ls /tmp") == "kept\n"
    for path in "big", "../../real", "/etc/passwd":
        v1_error(read(sandbox, path), 400, "invalid_request")
    for response in read(sandbox, "missing"), read(sandbox, "."), sandbox.v1.get("/files?path=missing"):
        v1_error(response, 404, "not_found")


def test_stopped_sandbox_launches_nothing_and_has_its_volumes(api, sandboxd):
    ok(api.post("/v1/volumes", json={"name": "at-rest", "size_gb": 1 / 32}))
    box = api.create(
        main=["sh", "-c", "echo ran >> runs; sleep 600"],
        mounts=[{"volume": "at-rest", "path": "/workspace/v"}],
    )
    until(lambda: box.exec("cat runs")["stdout"])
    box.do("stop")
    events, files = api.events(sandbox=box.id), f"/v1/sandboxes/{sandboxd.ids()[0]}/files"
    ok(sandboxd.put(f"{files}?path=v/new", content="in the volume"))
    assert sandboxd.get(f"{files}/content?path=runs").text == "ran\n"
    assert api.events(sandbox=box.id) == events
    box.do("start")
    assert box.read("v/new") == b"in the volume"
    ok(box.delete())
    ok(api.delete("/v1/volumes/at-rest"))


def test_slow_download_from_a_stopped_sandbox_does_not_hold_up_its_delete(sandbox):
    sandbox.out("head -c 40M /dev/urandom > workspace/app/big")
    sandbox.v1.do("stop")
    with sandbox.v1.stream("GET", "/export") as response:
        assert sandbox.v1.delete(timeout=30).status_code == 204
        with pytest.raises(httpx.RemoteProtocolError):
            response.read()


@pytest.mark.parametrize("ending", ["delete", "hang up"])
def test_stalled_upload_to_a_stopped_sandbox(sandbox, ending):
    begun, go = threading.Event(), threading.Event()

    def stalled():
        yield b"x" * (20 << 20)  # more than the sockets hold, so the sandbox has taken some
        begun.set()
        go.wait(60)
        raise TimeoutError

    sandbox.v1.do("stop")
    with ThreadPoolExecutor(1) as pool:
        upload = pool.submit(sandbox.put, "workspace/app/half", stalled())
        assert begun.wait(60)
        if ending == "delete":
            assert sandbox.v1.delete(timeout=30).status_code == 204
        go.set()
        assert isinstance(upload.exception(), TimeoutError)
    if ending == "hang up":
        assert listed(sandbox)["entries"] == []
