import base64
import hashlib
import random
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from tests.support.client import expect_error, ok, sse_events
from tests.support.waiting import until


def python(code):
    return ["python3", "-c", code]


def streamed(box, path="/exec/stream", method="POST", **options):
    with box.stream(method, path, **options) as response:
        return list(sse_events(response))


def joined(events, name="stdout"):
    return "".join(data["data"] for event, data, _ in events if event == name)


def alive(box, pattern):
    return box.exec(["pgrep", "-f", pattern])["exit_code"] == 0


def test_result_has_separate_streams_and_status(box):
    result = box.exec("printf abc; printf oops >&2; exit 3")
    assert result.pop("duration_ms") >= 0
    assert result == {
        "exit_code": 3,
        "stdout": "abc",
        "stderr": "oops",
        "signal": None,
        "timed_out": False,
        "oom_killed": False,
        "truncated": False,
    }


def test_arguments_stay_text(box):
    words = ["a b", "$HOME", "'\"", "", "; exit 9", "日本語 🎉", "\n"]
    assert box.out(["printf", "%s\\0", *words]).split("\0")[:-1] == words


def test_defaults_and_their_overrides(api):
    box = api.create(env={"A": "sandbox", "B": "sandbox", "LANG": "POSIX"})
    line = 'echo "$(whoami) $PWD $HOME $A $B $LANG"'
    assert box.out(line, env={"B": "command"}) == "user /workspace /home/user sandbox command POSIX\n"
    assert box.out(line, user="root", cwd="/tmp") == "root /tmp /root sandbox sandbox POSIX\n"
    box.out("mkdir sub")
    assert box.out("pwd", cwd="sub") == "/workspace/sub\n"


def test_a_signal_is_distinguished_from_an_exit_code(box):
    killed, exited = box.exec("kill -TERM $$"), box.exec("exit 143")
    assert (killed["exit_code"], killed["signal"]) == (143, 15)
    assert (exited["exit_code"], exited["signal"]) == (143, None)


def test_background_child_does_not_delay_the_response_and_can_still_write(box):
    child = "until [ -e go ]; do sleep 0.02; done; head -c 1000000 /dev/zero && touch wrote"
    assert box.out(f"({child}) & echo word") == "word\n"
    box.out("touch go; until [ -e wrote ]; do sleep 0.02; done", timeout_seconds=60)


SPLIT = python(
    "import os, time; e = '🎉'.encode(); os.write(1, e[:2]); time.sleep(.05); os.write(2, b'!');"
    "time.sleep(.05); os.write(1, e[2:]); print('語' * 350_000, end='')"
)
WHOLE = "🎉" + "語" * 350_000


def test_split_character_collected(box):
    assert box.out(SPLIT) == WHOLE


def test_split_character_streamed(box):
    events = streamed(box, json={"argv": SPLIT})
    assert (joined(events), joined(events, "stderr")) == (WHOLE, "!")
    assert [events[0][0], events[-1][0], events[-1][1]["exit_code"]] == ["start", "exit", 0]


def test_split_character_polled(box):
    command, text, cursor, phase = box.spawn(SPLIT), "", 0, "running"
    while phase == "running":
        logs = ok(box.get(f"{command}/logs", params={"cursor": cursor, "stream": False}))
        text, cursor, phase = text + logs["bytes"], logs["next_cursor"], logs["phase"]
    assert (text.replace("!", ""), logs["exit_code"], cursor) == (WHOLE, 0, len(WHOLE.encode()) + 1)


@pytest.mark.parametrize(
    "text", ["abc", "\n\n\na\n\n\r\nb\rc\n\n", "data: x\n\nevent: exit\n\n", "\u2028\x85"]
)
def test_line_ends_are_left_alone(box, text):
    assert box.out(["printf", "%s", text]) == text
    assert joined(streamed(box, json={"argv": ["printf", "%s", text]})) == text


def test_base64_is_byte_exact(box):
    data = base64.b64encode(bytes(range(256)) * 64).decode()
    assert box.out(["cat"], stdin=data, encoding="base64") == data


def test_slow_reader_misses_nothing(box):
    data = random.Random(1).randbytes(8 << 20)
    box.write("data", data)
    with box.stream("POST", "/exec/stream", json={"argv": ["cat", "data"], "encoding": "base64"}) as response:
        time.sleep(0.5)
        got = [base64.b64decode(each["data"]) for event, each, _ in sse_events(response) if event == "stdout"]
    assert b"".join(got) == data


def test_large_input_reaches_a_slow_program(box):
    text = random.Random(2).randbytes(25 << 20).hex()
    assert box.out("sleep 0.3; sha256sum", stdin=text).split()[0] == hashlib.sha256(text.encode()).hexdigest()


def test_collected_output_reports_truncation(box):
    result = box.exec("yes | head -c 20000000; echo end >&2; exit 4")
    assert (len(result["stdout"]), result["stderr"]) == (16 << 20, "end\n")
    assert (result["truncated"], result["exit_code"]) == (True, 4)


def test_stdin_is_closed_unless_asked_for(box):
    assert box.out(["cat"], timeout_seconds=60) == ""
    command = box.spawn(["cat"], open_stdin=True, stdin="a")
    until(lambda: ok(box.get(f"{command}/logs"))["bytes"] == "a")
    ok(box.post(f"{command}/stdin", content=b"b"))
    ok(box.post(f"{command}/stdin?close=true", content=b"c"))
    assert joined(streamed(box, f"{command}/logs?follow=true", "GET")) == "abc"
    expect_error(box.post(f"{command}/stdin", content=b"d"), 409, "command_ended")


def test_command_need_not_read_its_input(box):
    assert box.out("echo done", stdin="x" * (4 << 20)) == "done\n"


SERVERS = {
    "child": "python3 -m http.server 8123 & wait",
    "own session": "setsid python3 -m http.server 8123 & wait",
    "orphan": "(setsid env -i python3 -m http.server 8123 &); sleep 600",
    "root": "sudo setsid -f python3 -m http.server 8123; sleep 600",
}
BIND = python("import socket; socket.create_server(('', 8123))")


@pytest.mark.parametrize("line", SERVERS.values(), ids=SERVERS)
def test_kill_ends_the_whole_tree_and_no_other(box, line):
    bystander, command = box.spawn(["sleep", "601"]), box.spawn(line)
    until(lambda: box.exec("curl -s -o /dev/null 127.0.0.1:8123")["exit_code"] == 0)
    assert ok(box.delete(command))["phase"] == "killed"
    box.out(BIND)
    assert ok(box.get(bystander))["phase"] == "running"


@pytest.mark.parametrize("line", [SERVERS["child"], SERVERS["orphan"]], ids=["child", "orphan"])
def test_timeout_ends_the_tree_and_keeps_the_output(box, line):
    result = box.exec(f"echo early; {line}", timeout_seconds=1)
    assert (result["timed_out"], result["exit_code"]) == (True, 137)
    assert result["stdout"].startswith("early\n")
    assert not alive(box, "http.server")


@pytest.mark.parametrize("route", ["/exec", "/exec/stream"])
def test_command_ends_when_its_client_leaves(box, route):
    with pytest.raises(httpx.ReadTimeout):
        box.post(route, json={"command": "touch began; sleep 602"}, timeout=1)
    until(lambda: box.exec("test -e began")["exit_code"] == 0 and not alive(box, "sleep 602"))


def test_signal_by_name(box):
    command = box.spawn("trap 'echo caught; exit 6' USR1; echo ready; while :; do sleep 0.02; done")
    until(lambda: ok(box.get(f"{command}/logs"))["bytes"])
    assert "SIGUSR1" in expect_error(box.post(f"{command}/signal", json={"signal": "USER1"}), 400)["message"]
    ok(box.post(f"{command}/signal", json={"signal": "usr1"}))
    events = streamed(box, f"{command}/logs?follow=true", "GET")
    assert (joined(events), events[-1][1]["exit_code"]) == ("ready\ncaught\n", 6)


def test_reattach_gives_each_line_once(box):
    command = box.spawn("seq 1 10; until [ -e go ]; do sleep 0.02; done; seq 11 20; exit 9")
    with box.stream("GET", f"{command}/logs?follow=true") as response:
        _, first, cursor = next(each for each in sse_events(response) if each[0] == "stdout")
    box.write("go", b"")
    rest = streamed(box, f"{command}/logs?follow=true", "GET", headers={"Last-Event-ID": cursor})
    everything = "".join(f"{number}\n" for number in range(1, 21))
    assert first["data"] + joined(rest) == everything
    again = streamed(box, f"{command}/logs?follow=true", "GET")
    assert (joined(again), again[-1][1]["exit_code"]) == (everything, 9)


def test_output_too_old_to_keep_is_counted(box):
    command = box.spawn("yes | head -c 60000000")
    until(lambda: ok(box.get(command))["phase"] == "exited")
    logs = ok(box.get(f"{command}/logs"))
    assert logs["skipped_bytes"] > 0
    assert logs["skipped_bytes"] + len(logs["bytes"]) == logs["next_cursor"] == 60_000_000


def test_command_is_lost_when_the_sandbox_stops_but_its_output_is_kept(box):
    done, cut = box.spawn("echo one"), box.spawn("echo two; sleep 600")
    until(lambda: ok(box.get(f"{cut}/logs"))["bytes"] and ok(box.get(done))["phase"] == "exited")
    for action, state in ("stop", "stopped"), ("start", "running"):
        box.do(action)
        logs = [ok(box.get(f"{command}/logs")) for command in (done, cut)]
        assert [(each["bytes"], each["phase"], each["exit_code"]) for each in logs] == [
            ("one\n", "exited", 0),
            ("two\n", "lost", None),
        ]
        assert box.info()["state"] == state


def test_waiting_command_is_told_that_the_sandbox_stopped(box):
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(box.post, "/exec", json={"argv": ["sleep", "603"]})
        until(lambda: alive(box, "sleep 603"))
        box.do("stop")
        expect_error(waiting.result(), 409, "sandbox_not_running")


def test_exit_codes_survive_dying_orphans(box):
    orphans = box.spawn("while :; do (sleep 0.01 &); sleep 0.005; done")
    with ThreadPoolExecutor(50) as pool:
        codes = pool.map(lambda _: box.exec("(true &); exit 7")["exit_code"], range(200))
        assert list(codes) == [7] * 200
    ok(box.delete(orphans))
    until(lambda: "Z" not in box.out("ps -e -o stat="))


def test_running_out_of_memory_kills_only_the_workload(api):
    box = api.create(memory_mb=128, cpu=1)
    result = box.exec(python("import time; data = b'x' * (256 << 20); time.sleep(60)"))
    assert (result["oom_killed"], result["exit_code"]) == (True, 137)
    assert box.out("nproc; python3 -c 'import os; print(os.cpu_count())'") == "1\n1\n"
    assert box.exec("kill -KILL $$")["oom_killed"] is False


@pytest.mark.parametrize(
    ("body", "code", "word"),
    [
        ({}, "invalid_request", "argv"),
        ({"argv": ["true"], "command": "true"}, "invalid_request", "command"),
        ({"argv": []}, "invalid_request", "argv"),
        ({"argv": "ls -l"}, "invalid_request", "argv must be a list"),
        ({"argv": ["echo", "a\0b"]}, "invalid_request", "NUL"),
        ({"argv": ["echo", "x" * (128 << 10)]}, "invalid_request", "128 KiB"),
        ({"argv": ["nonesuch"]}, "program_not_found", "nonesuch"),
        ({"argv": ["/etc/passwd"]}, "not_executable", "/etc/passwd"),
        ({"argv": ["true"], "cwd": "/nowhere"}, "bad_cwd", "/nowhere"),
        ({"argv": ["true"], "user": "ghost"}, "unknown_user", "ghost"),
        ({"argv": ["true"], "env": {"A=B": ""}}, "invalid_request", "env"),
        ({"argv": ["true"], "env": {"A": 1}}, "invalid_request", "env.A must be a string"),
        ({"argv": ["true"], "timeout_seconds": -1}, "invalid_request", "timeout_seconds"),
        ({"argv": ["true"], "timeout": 5}, "unknown_field", "'timeout_seconds'"),
        ({"argv": ["cat"], "stdin": "é", "encoding": "base64"}, "invalid_request", "stdin"),
    ],
)
def test_bad_command_is_refused_by_name(idle_box, body, code, word):
    for route in "/exec", "/exec/stream", "/commands":
        assert word in expect_error(idle_box.post(route, json=body), 400, code)["message"]
    assert ok(idle_box.get("/commands")) == []


def test_largest_allowed_arguments_and_environment_run(box):
    big = "x" * 120_000
    argv = ["sh", "-c", 'echo "${#1} ${#2} ${#BIG}"', "sh", big, big]
    assert box.out(argv, env={"BIG": big}) == "120000 120000 120000\n"


def test_unknown_command_and_cursor(box):
    expect_error(box.get("/commands/cmd-none"), 404, "command_not_found")
    expect_error(box.get(f"{box.spawn(['true'])}/logs?cursor=99"), 400, "bad_cursor")
