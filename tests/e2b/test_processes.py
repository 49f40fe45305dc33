"""The process service, frame by frame."""

import base64
import hashlib
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.e2b import protocol
from tests.e2b.protocol import frame, frames, output, shell
from tests.support.client import ok
from tests.support.waiting import until


def typed(text, kind="stdin"):
    return {kind: base64.b64encode(text.encode()).decode()}


def code(messages):
    [only] = messages
    return only["last"]["error"]["code"]


def test_events_come_in_order(shared):
    start, *data, end, last = shared.run(shell("printf out; printf err >&2; exit 3"))
    assert list(start["event"]["start"]) == ["pid"]
    assert (output(data), output(data, "stderr"), last) == (b"out", b"err", {"last": {}})
    words = "exit status 3"
    assert end["event"]["end"] == {"exitCode": 3, "exited": True, "status": words, "error": words}
    killed = shared.run(shell("kill -9 $$"))[-2]["event"]["end"]
    assert (killed["exitCode"], killed["exited"], killed["status"]) == (-1, False, "signal: killed")


def test_a_directory_starts_at_the_users_home(shared):
    def pwd(cwd, user):
        message = {"process": {"cmd": "pwd", "cwd": cwd}}
        return output(shared.run(message, auth=(user, ""))).decode().strip()

    shared.out("mkdir -p sub")
    asked = [("", "user"), ("sub", "user"), ("~/sub", "user"), ("", "root"), ("/tmp", "root")]
    assert [pwd(*each) for each in asked] == ["/home/user", *["/home/user/sub"] * 2, "/root", "/tmp"]


def test_bad_requests(shared):
    for config in {"cmd": "pwd", "cwd": "absent"}, {"cmd": "pwd", "cwd": "/absent"}, {"cmd": "absent"}, {}:
        assert code(shared.run({"process": config})) == "invalid_argument"
    assert code(shared.run(shell("true"), auth=("absent", ""))) == "unauthenticated"
    assert code(shared.run({"process": {"pid": 999999}}, "Connect")) == "not_found"
    assert code(shared.run({"process": {}}, "Connect")) == "invalid_argument"
    whole = frame(shell("true"))
    for body in whole[:-1], whole[:3], b"\1" + whole[1:], whole * 2:
        assert shared.envd.post("/process.Process/Start", content=body).json()["code"] == "invalid_argument"
    for given in {"stdin": "*"}, {"stdin": 5}, {"keys": ""}:
        assert shared.process("SendInput", process={"pid": 1}, input=given).status_code == 400


def test_a_process_outlives_its_client_and_is_found_by_pid_or_tag(shared):
    config = {"cmd": "cat", "args": [], "envs": {"TOKEN": "hunter2"}}
    pid = shared.spawn({"process": config, "tag": "mine"})
    assert {"config": config, "pid": pid, "tag": "mine"} in ok(shared.process("List"))["processes"]
    assert shared.process("SendInput", process={"pid": pid}, input=typed("x", "pty")).status_code == 400
    with shared.stream("Connect", {"process": {"tag": "mine"}}) as response:
        messages = frames(response)
        assert next(messages) == {"event": {"start": {"pid": pid}}}
        ok(shared.process("SendInput", process={"tag": "mine"}, input=typed("a")))
        pieces = [{"start": {"process": {"pid": pid}}}, {"keepalive": {}}, {"data": {"input": typed("b")}}]
        body = b"".join(map(frame, pieces))
        answer = shared.envd.post("/process.Process/StreamInput", content=iter([body[:7], body[7:]]))
        assert list(frames(answer)) == [{}, {"last": {}}]
        ok(shared.process("CloseStdin", process={"pid": pid}))
        assert output(messages) == b"ab"
    _, end, _ = shared.run({"process": {"pid": pid}}, "Connect")
    assert end["event"]["end"]["exitCode"] == 0
    assert shared.process("SendSignal", process={"pid": pid}, signal="SIGNAL_SIGTERM").status_code == 404


def test_the_deadline_kills_a_process_that_has_no_client(shared):
    messages = shared.run(shell("sleep 60"), headers={"Connect-Timeout-Ms": "100"})
    assert messages[-1]["last"]["error"]["code"] == "deadline_exceeded"
    pid = shared.spawn(shell("sleep 600"), headers={"Connect-Timeout-Ms": "200"})
    until(lambda: pid not in [it["pid"] for it in ok(shared.process("List"))["processes"]])


def test_an_idle_stream_sends_keepalives(shared):
    with shared.stream("Start", shell("sleep 600"), headers={"Keepalive-Ping-Interval": "1"}) as response:
        messages = frames(response)
        pid = next(messages)["event"]["start"]["pid"]
        assert next(messages) == {"event": {"keepalive": {}}}
        ok(shared.process("SendSignal", process={"pid": pid}, signal="SIGNAL_SIGTERM"))
        assert list(messages)[-2]["event"]["end"]["status"] == "signal: terminated"


def test_a_stream_ends_with_its_sandbox_with_an_error_that_clients_recognize(sandbox):
    with sandbox.stream("Start", shell("sleep 600")) as response:
        messages = frames(response)
        next(messages)
        ok(sandbox.client.delete(sandbox.path))
        assert list(messages)[-1]["last"]["error"] == {
            "code": "unavailable",
            "message": "the sandbox stopped",
        }


@pytest.mark.slow
def test_a_stalled_reader_misses_nothing_while_many_others_come_and_go(shared):
    line = "head -c 6000000 /dev/urandom | tee /tmp/sent"
    with shared.stream("Start", shell(line)) as response, ThreadPoolExecutor(20) as threads:
        endings = threads.map(
            lambda _: shared.run(shell("exit 7"))[-2]["event"]["end"]["exitCode"], range(200)
        )
        assert list(endings) == [7] * 200
        assert output(frames(response)) == shared.read("/tmp/sent").content
    received = output(shared.run(shell("head -c 60000000 /dev/urandom | tee /tmp/sent")))
    assert hashlib.md5(received).hexdigest() in shared.out("md5sum /tmp/sent")


@pytest.mark.slow
def test_tokens_processes_and_watchers_outlive_the_server(start_server):
    server = start_server()
    sandbox = protocol.create(server, server.client())
    pid = sandbox.spawn({"process": {"cmd": "sh", "args": ["-c", "read name; touch $name"]}, "tag": "kept"})
    watcher = ok(sandbox.files("CreateWatcher", path="~"))
    ok(sandbox.write("/tmp/a", b"kept"))
    server.restart()
    assert server.client(None).get("/files", params=sandbox.signed("/tmp/a")).content == b"kept"
    assert [it["pid"] for it in ok(sandbox.process("List"))["processes"]] == [pid]
    ok(sandbox.process("SendInput", process={"tag": "kept"}, input=typed("made\n")))
    assert until(lambda: ok(sandbox.files("GetWatcherEvents", **watcher))["events"])[0]["name"] == "made"


def test_setsid_runs_in_place_and_a_process_group_holds_one_command(shared):
    messages = shared.run(shell("exec setsid sh -c 'sleep 0.1; echo $$; exit 7'"))
    assert int(output(messages)) == messages[0]["event"]["start"]["pid"]
    assert messages[-2]["event"]["end"]["exitCode"] == 7

    bystander = shared.spawn(shell("sleep 600"))
    assert shared.run(shell("kill 0; sleep 600"))[-2]["event"]["end"]["status"] == "signal: terminated"
    assert bystander in [it["pid"] for it in ok(shared.process("List"))["processes"]]
    for line in "sleep 600 & echo $!; wait", "exec setsid sh -c 'sleep 600 & echo $!; wait'":
        with shared.stream("Start", shell(line)) as response:
            messages = frames(response)
            pid, child = next(messages)["event"]["start"]["pid"], int(output([next(messages)]))
            ok(shared.process("SendSignal", process={"pid": pid}, signal="SIGNAL_SIGTERM"))
            assert list(messages)[-2]["event"]["end"]["status"] == "signal: terminated"
        shared.out(f"while [ -e /proc/{child} ]; do sleep 0.05; done")
    ok(shared.process("SendSignal", process={"pid": bystander}, signal="SIGNAL_SIGKILL"))


def test_a_command_may_be_longer_than_one_argument(shared):
    line = f"wc -c <<'END'\n{'$é' * 200_000}\nEND\nls -A /tmp | grep -c command-; exit 3"
    messages = shared.run({"process": {"cmd": "/bin/bash", "args": ["-l", "-c", line]}})
    assert (output(messages), messages[-2]["event"]["end"]["exitCode"]) == (b"600001\n0\n", 3)
