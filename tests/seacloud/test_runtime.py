"""Commands, terminals and files, through the vendor's SDK."""

import base64
import queue
import time

import pytest

from tests.seacloud.client import expect_seacloud_error, native_path, runtime
from tests.support.client import ok
from tests.support.waiting import until

# The SDK leaves its streams for the collector to close.
pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)


def test_run(sandbox):
    def run(*line, **options):
        result = sandbox.commands.run(*line, **options)
        return result["exit_code"], result["stdout"], result["stderr"]

    for way in {}, {"stdin": False}:  # the second is streamed
        assert run("printf", args=["%s", "$HOME; *"], **way) == (0, "$HOME; *", "")
        line = "[[ $A ]] && echo $A $PWD; echo no >&2; exit 3"
        assert run(line, envs={"A": "1"}, cwd="/tmp", **way) == (3, "1 /tmp\n", "no\n")
        assert run("whoami", user="user", cwd="/", **way) == (0, "user\n", "")
        assert run(r"printf 'a\377b'", **way) == (0, "a\ufffdb", "")
        assert run("sleep 600", timeout_ms=50, **way)[0] == 137
    assert run("cat", stdin="fed") == (0, "fed", "")
    assert "timed out" in sandbox.commands.run("sleep 600", timeout_ms=1)["error"]
    missing = sandbox.commands.run("no-such-program", args=["x"])
    assert (missing["exit_code"], "no-such-program" in missing["error"]) == (127, True)
    sandbox.commands.run("git init -q repo")
    assert "No commits yet" in sandbox.git.status("repo")["stdout"]


def test_an_abandoned_run_is_killed(sdk, sandbox):
    with pytest.raises(sdk.core.RequestTimeoutError):
        sandbox.commands.run("sleep 600", request_timeout_ms=200)
    until(lambda: sandbox.commands.run("pgrep", args=["sleep"])["exit_code"] == 1)


def test_streamed_output_keeps_its_characters(sandbox):
    pieces = []
    line = r"printf '\360\237'; sleep 0.05; printf '\214\212'; yes 潮 | head -n 100000"
    result = sandbox.commands.run(line, on_stdout=pieces.append)
    assert "".join(pieces) == result["stdout"] == "🌊" + "潮\n" * 100000


def test_a_shell_line_is_listed_as_it_was_given(sandbox):
    sandbox.commands.run("true && sleep 60", background=True).stream.close()
    assert [it["config"]["cmd"] for it in sandbox.commands.list()] == ["true && sleep 60"]


def test_background_processes(sdk, sandbox, control):
    commands, low = sandbox.commands, control.runtime_from_sandbox(sandbox.raw)
    cat = commands.run("cat", background=True)
    assert [(it["pid"], it["cmdId"], it["config"]["cmd"]) for it in commands.list()] == [
        (cat.pid, cat.cmd_id, "cat")
    ]
    with pytest.raises(sdk.core.NotFoundError, match="not finished"):
        low.get_result({"cmdId": cat.cmd_id})
    cat.send_stdin("one\n")
    again = commands.connect(cat.pid)
    low.stream_input([{"start": {"process": {"pid": cat.pid}}}, {"data": {"input": {"stdin": "dHdv"}}}])
    low.close_stdin({"process": {"pid": cat.pid}})
    assert cat.wait() == again.wait() == {"stdout": "one\ntwo", "stderr": "", "pty": "", "exit_code": 0}

    sleeper = commands.run("sleep", args=["600"], background=True)
    assert (sleeper.kill(), sleeper.wait()["exit_code"], sleeper.kill()) == (True, 137, False)
    with pytest.raises(sdk.core.NotFoundError):
        commands.connect(999999)
    with pytest.raises(sdk.core.APIError, match="no-such-program"):
        commands.run("no-such-program", background=True)


def test_terminal(sandbox):
    terminal = sandbox.pty.create("bash", size={"cols": 90, "rows": 30})
    sandbox.pty.resize(terminal.pid, {"cols": 111, "rows": 33})
    second = sandbox.pty.connect(terminal.pid)
    terminal.send_stdin("stty size; exit 4\n")
    for result in terminal.wait(), second.wait():
        assert ("33 111" in result["pty"], result["exit_code"]) == (True, 4)


def test_run_code(sandbox):
    sandbox.run_code("x = 6")
    assert sandbox.run_code("print(x * 7)").logs.stdout == ["42\n"]
    assert "division" in sandbox.run_code("1 / 0").error.message
    assert sandbox.run_code("echo $((6 * 7))", language="bash").logs.stdout == ["42\n"]
    assert "timed out" in sandbox.run_code("sleep 600", language="bash", timeout_ms=50).error.message
    sandbox.pause()
    assert sandbox.kill()


def test_files(sdk, sandbox):
    files, name = sandbox.files, "deep/潮 %41+#?.bin"
    files.write(name, bytes(range(256)))
    assert files.read(f"/root/workspace/{name}", format="bytes") == bytes(range(256))
    files.write_files([{"path": "deep/a", "data": "a"}, {"path": "deep/empty", "data": ""}])
    sandbox.commands.run("ln -s a deep/link")
    kinds = {entry["name"]: (entry["type"], entry["size"]) for entry in files.list("deep")}
    assert kinds == {name[5:]: ("file", 256), "a": ("file", 1), "empty": ("file", 0), "link": ("symlink", 1)}
    assert (files.make_dir("new/dir"), files.make_dir("new/dir"), files.list("new/dir")) == (True, False, [])
    assert files.rename("deep/a", "new/b")["path"] == "/root/workspace/new/b"
    files.write("/tmp/theirs", "x", user="user")
    assert files.get_info("/tmp/theirs")["owner"] == "user"

    events = queue.Queue()
    watch = files.watch_dir("new", events.put)
    files.make_dir("new/seen")
    assert events.get(timeout=60) == {"name": "seen", "type": "create"}
    files.remove("new")
    assert not files.exists("new")
    with pytest.raises(sdk.core.NotFoundError):
        files.read("new/b")
    sandbox.kill()  # the SDK cannot close a stream while its thread is reading it
    watch.stop()


def test_the_further_file_calls(sdk, server, sandbox, control):
    low, files, models = control.runtime_from_sandbox(sandbox.raw), sandbox.files, sdk.cmd
    low.upload_json({"path": "run.sh", "content": "echo a a b\n", "mode": 0o755})
    assert low.stat({"path": "run.sh"})["entry"]["size"] == 11
    for old, count in ("a", 2), ("z", 0):
        with pytest.raises(sdk.core.APIError, match=f"{count} times"):
            low.edit({"path": "run.sh", "oldText": old, "newText": "x"})
    low.edit({"path": "run.sh", "oldText": "b", "newText": "潮"})
    assert sandbox.commands.run("./run.sh")["stdout"] == "a a 潮\n"
    cut = low.files_content(models.FilesContentRequest("run.sh", max_tokens=2))
    assert cut == {"type": "text", "content": "echo a a", "truncated": True}

    low.write_file(models.UploadBytesRequest("one", b"12", gzip_compress=True))
    low.upload_bytes(models.UploadBytesRequest("two", b"34"))
    low.compose_files({"source_paths": ["one", "two"], "destination": "all.png"})
    image = low.files_content(models.FilesContentRequest("all.png"))
    assert (image["mime_type"], base64.b64decode(image["data"])) == ("image/png", b"1234")
    with pytest.raises(sdk.core.NotFoundError):
        low.compose_files({"source_paths": ["one", "none"], "destination": "all.png"})
    assert files.read("all.png") == "1234"
    raw = runtime(server, sandbox.raw)
    assert raw.get("/files?path=all.png", headers={"Range": "bytes=1-2"}).content == b"23"
    torn = [{"path": "first", "content": "x"}, {"path": "second", "content": "x", "data": "eA=="}]
    expect_seacloud_error(raw.post("/files/batch", json={"files": torn}), 400)
    assert not files.exists("first")
    expect_seacloud_error(raw.get("/nothing"), 404, "route_not_found")


def test_signed_urls(server, sandbox):
    anyone = server.client(None)
    ok(anyone.post(sandbox.upload_url("a.json"), json={"path": "elsewhere"}))
    for expiration in None, 3600, int(time.time()) + 3600:
        url = sandbox.download_url("a.json", use_signature_expiration=expiration)
        assert ok(anyone.get(url)) == {"path": "elsewhere"}
    expect_seacloud_error(anyone.get(url.replace("a.json", "b.json")), 401)
    expect_seacloud_error(anyone.post(url, content="x"), 401)
    expect_seacloud_error(
        anyone.get(sandbox.download_url("a.json", use_signature_expiration=int(time.time()) - 1)), 401
    )
    until(lambda: anyone.get(sandbox.download_url("a.json", use_signature_expiration=1)).status_code == 401)


def test_variables_and_listeners_here_and_natively(sdk, tenant, control):
    sandbox = sdk.Sandbox.create("base", envs={"A": "1", "B": "1"})
    low, native = control.runtime_from_sandbox(sandbox.raw), native_path(sandbox.sandbox_id)
    low.configure({"envs": {"B": "2"}})
    ok(tenant.patch(f"{native}/env", json={"C": "3"}))
    assert tenant.patch(f"{native}/env", json={"A=": ""}).status_code == 400
    assert sandbox.commands.run("echo $A$B$C")["stdout"] == "123\n"
    assert low.envs().items() >= {"A": "1", "B": "2", "C": "3"}.items()
    assert low.ports() == []
    sandbox.commands.run("python3 -m http.server 3000 --bind 127.0.0.1", background=True)
    assert until(low.ports) == [{"port": 3000, "address": "127.0.0.1", "protocol": "tcp"}]
    assert ok(tenant.get(f"{native}/listeners")) == [{"port": 3000, "address": "127.0.0.1"}]
