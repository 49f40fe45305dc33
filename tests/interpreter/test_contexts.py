"""Contexts and runs, in bash, which needs no template."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.interpreter.run_code import printed, run, running_code
from tests.support.client import expect_error, ok
from tests.support.waiting import until


@pytest.fixture(scope="module")
def shell(server):
    with server.client() as client:
        box = client.create()
        yield box
        box.delete()


def test_state_lasts_and_output_is_exact(shell):
    first = run(shell, "declare -a list=(a b); greet() { printf 'hi %s' $1; }; cd /tmp", "bash")
    second = run(shell, "greet ${list[1]}; printf '\\n\\n%s\\r' $PWD >&2; cat; (exit 3)", "bash")
    assert (second["stdout"], second["stderr"]) == ("hi b", "\n\n/tmp\r")
    assert second["error"] == {"name": "ExitStatus", "value": "3", "traceback": ""}
    assert second["execution_count"] == first["execution_count"] + 1
    assert printed(shell, "python3 -c 'print(\"雪\" * 400_000)'", "bash") == "雪" * 400_000 + "\n"
    assert run(shell, "if", "bash")["error"]["value"] == "2"


def test_env_is_for_one_run(shell):
    odd = "it's\n$(echo) !! \\"
    assert printed(shell, "printenv ODD", "bash", env={"ODD": odd}) == f"{odd}\n"
    assert printed(shell, "echo ${ODD-unset}", "bash") == "unset\n"


def test_an_interrupt_a_timeout_and_a_disconnect_keep_the_state(shell):
    with running_code(shell, "kept=1; echo; sleep 600; kept=2", "bash", env={"LENT": "x"}) as events:
        ok(shell.post("/contexts/bash/interrupt"))
        assert dict(events)["exception"]["value"] == "130"
    result = run(shell, "while :; do :; done", "bash", timeout_seconds=0.2)
    assert (result["timed_out"], result["restarted"]) == (True, False)
    with running_code(shell, "echo; sleep 601; kept=3", "bash"):
        pass
    until(lambda: shell.exec(["pgrep", "sleep"])["exit_code"] == 1)
    assert printed(shell, "echo $kept$LENT", "bash") == "1\n"


def test_concurrent_runs_are_queued(shell):
    with ThreadPoolExecutor(8) as pool:
        said = pool.map(lambda n: printed(shell, f"n={n}; sleep 0.01; echo $n", "bash"), range(8))
    assert list(said) == [f"{n}\n" for n in range(8)]


def test_a_kernel_that_ends_is_replaced(shell):
    result = run(shell, "lost=1; echo bye; sleep 600 & exit 5", "bash")
    assert (result["stdout"], result["error"]["name"], result["restarted"]) == ("bye\n", "KernelDied", True)
    assert "exit code 5" in result["error"]["value"]
    assert printed(shell, "echo ${lost-gone}", "bash") == "gone\n"


def test_context_lifecycle(box):
    made = box.do("contexts", language="bash", cwd="/etc", user="root")
    path, there = f"/contexts/{made['id']}", {"context": made["id"]}
    assert [it["id"] for it in ok(box.get("/contexts"))][3:] == ["bash", made["id"]]
    assert printed(box, "a=1; echo $PWD $USER", **there) == "/etc root\n"
    with running_code(box, "cd /; setsid sleep 600 & echo; wait", **there) as events:
        assert ok(box.post(f"{path}/restart")) == made
        assert dict(events)["exception"]["name"] == "ContextEnded"
    assert printed(box, "echo $PWD $USER $a; ! pgrep sleep", **there) == "/etc root\n"
    ok(box.delete(path))
    assert box.out("ls -A /dev/shm") == ""
    for response in box.post("/run-code", json=there), box.post(f"{path}/restart"), box.delete(path):
        expect_error(response, 404, "context_not_found")


def test_a_pause_keeps_contexts_and_a_stop_ends_them(box):
    made = box.do("contexts", language="bash")
    printed(box, "a=1", "bash")
    box.do("pause")
    expect_error(box.post("/run-code", json={"language": "bash"}), 409, "sandbox_not_running")
    box.do("resume")
    assert printed(box, "echo $a", "bash") == "1\n"
    box.do("stop")
    box.do("start")
    assert printed(box, "echo $a", "bash") == "\n"
    expect_error(box.post("/run-code", json={"context": made["id"]}), 404)


@pytest.mark.parametrize(
    ("route", "body", "code"),
    [
        ("/run-code", {"language": "r"}, "unknown_language"),
        ("/run-code", {"language": "bash", "context": "bash"}, "invalid_request"),
        ("/run-code", {"language": "bash", "env": {"a;b": ""}}, "invalid_request"),
        ("/run-code", {"language": "bash", "timeout_seconds": -1}, "invalid_request"),
        ("/run-code", {"code": "1"}, "no_kernel"),
        ("/run-code/stream", {"code": "1"}, "no_kernel"),
        ("/contexts", {"language": "bash", "cwd": "/nowhere"}, "bad_cwd"),
        ("/contexts", {"language": "bash", "user": "nobody-here"}, "unknown_user"),
    ],
)
def test_a_bad_request_says_why_and_leaves_nothing(shell, route, body, code):
    expect_error(shell.post(route, json=body), 400, code)
    assert set(shell.out("ls -A /dev/shm").split()) <= {".context-bash"}


IMPOSTOR = """#!/usr/bin/python3
import json, sys
print('start {"type": "end"}', flush=True)
for request in map(json.loads, filter(str.strip, sys.stdin)):
    if request:
        print(request["run"], eval(request["code"]), flush=True)
"""


def test_kernel_messages_are_validated(box):
    box.write("/usr/local/bin/python3", IMPOSTOR, user="root")
    box.out("chmod 755 /usr/local/bin/python3", user="root")
    result = """'{"type": "result", "is_main_result": true, "json": %s}'"""
    for said in (
        "'not JSON'",
        """'{"type": "stdout", "text": 5}'""",
        """'{"type": "end", "execution_count": -1}'""",
        f"{result} % ([[]] * 300_000)",
        f"{result} % ('[' * 5000 + ']' * 5000)",
        "'x' * (17 << 20)",
    ):
        expect_error(box.post("/run-code", json={"code": said}), 502, "context_fault")


@pytest.mark.slow
def test_collected_output_is_truncated(shell):
    result = run(shell, "head -c 20M /dev/zero | tr '\\0' a; echo end >&2", "bash")
    assert (len(result["stdout"]), result["stderr"], result["truncated"]) == (16 << 20, "end\n", True)


@pytest.mark.slow
def test_code_that_ignores_its_timeout_loses_its_kernel(shell):
    result = run(shell, "trap '' INT; sleep 600", "bash", timeout_seconds=0.5)
    assert (result["timed_out"], result["restarted"], result["error"]["name"]) == (True, True, "KernelDied")
    assert printed(shell, "echo well", "bash") == "well\n"


@pytest.mark.slow
def test_contexts_outlive_the_server(start_server):
    server = start_server()
    box = server.client().create()
    there = {"context": box.do("contexts", language="bash")["id"]}
    with running_code(box, "a=1; while :; do echo stale; done", **there):
        server.restart()
    assert printed(box, "echo $a", **there) == "1\n"


def test_bash_can_source_files_that_set_its_prompt(shell):
    shell.out("printf '%s\\n' 'PROMPT_COMMAND=\"history -a\" PS1=x PS0=y' 'echo read' > /tmp/startup")
    for code in ". /tmp/startup", "unset PROMPT_COMMAND; echo read", ". ~/.bashrc; echo read":
        result = run(shell, code, "bash")
        assert (result["stdout"], result["stderr"], result["error"]) == ("read\n", "", None)
        assert run(shell, "(exit 4)", "bash")["error"] == {
            "name": "ExitStatus",
            "value": "4",
            "traceback": "",
        }
