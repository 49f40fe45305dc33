"""Task handling, with a fake opencode that runs its prompt as a shell script."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.agents.task_client import Task
from tests.support.client import expect_error, ok, sse_events
from tests.support.waiting import until

PUPPET = r"""#!/bin/sh
say() { printf '{"type":"text","sessionID":"ses_1","part":{"text":"%s"}}\n' "$*"; }
finish() { echo '{"type":"step_finish","part":{"tokens":{"input":3,"output":4},"cost":0.5}}'; }
pause() { until [ -e "/tmp/$1" ]; do sleep 0.02; done; }
eval "$(cat)"
"""


def equip(box):
    box.out("cat > /usr/local/bin/opencode; chmod 755 /usr/local/bin/opencode", stdin=PUPPET, user="root")
    return box


@pytest.fixture
def box(api):
    return equip(api.create())


def start(box, script, **body):
    return Task(box, script, **{"agent": "opencode", **body})


def test_task_streams_numbered_events_and_its_result_outlives_the_sandboxs_processes(api, box):
    task = start(box, "say one; echo noise >&2; pause go; say two; finish # private words")
    assert task.first("text") == {"text": "one"}
    busy = expect_error(
        box.post("/tasks", json={"agent": "opencode", "prompt": ":"}), 409, "task_in_progress"
    )
    assert busy["task_id"] == task.id
    with box.stream("GET", f"{task.path}/events?follow=true") as response:
        box.write("/tmp/go", "")
        streamed = list(sse_events(response))
    box.do("stop")

    events, result = task.events(), task.get()
    assert streamed == [(event["type"], event, str(number)) for number, event in enumerate(events)]
    assert [event["type"] for event in events if event["type"] != "log"] == [
        *("prompt", "phase", "phase", "text", "text", "done")
    ]
    assert task.data("log") == [{"stream": "stderr", "text": "noise"}]
    assert events[-1]["data"] == result == ok(box.get("/tasks"))[0]
    assert (result["state"], result["message"], result["files_changed"]) == ("succeeded", "onetwo", [])
    assert (result["tokens"]["total"], result["tokens"]["cost_usd"]) == (7, 0.5)
    for since in range(len(events) + 1):
        assert task.events(since=since) == events[since:]
    with box.stream("GET", f"{task.path}/events?follow=true", headers={"Last-Event-ID": "2"}) as response:
        assert list(sse_events(response)) == streamed[3:]
    assert task.cancel() == result
    assert [event["type"] for event in api.events(sandbox=box.id, type="task.*")] == [
        *("task.started", "task.ended")
    ]
    assert "private words" not in str(api.events(sandbox=box.id))


def test_only_one_of_many_concurrent_tasks_starts(box):
    body = {"agent": "opencode", "prompt": "pause never"}
    with ThreadPoolExecutor(6) as pool:
        statuses = pool.map(lambda _: box.post("/tasks", json=body).status_code, range(6))
    assert sorted(statuses) == [202] + [409] * 5


def test_conversation_keeps_its_agent_user_directory_and_session(box):
    first = start(box, "say hello; finish", user="root", cwd="/root").result()
    body = {"prompt": 'say "$(id -un) $PWD $*"; finish', "continues": first["id"], "model": "-m x"}
    second = ok(box.post("/tasks?wait=true", json=body))
    assert second["message"].startswith("root /root run ")
    assert second["message"].endswith(" --model=-m x --session=ses_1")
    start(box, "finish").result()
    assert ok(box.get("/tasks", params={"conversation": first["id"]})) == [first, second]
    assert expect_error(box.post("/tasks", json=body | {"user": "user"}), 400)["field"] == "user"
    assert box.out("ls -A /tmp") == ""


@pytest.mark.parametrize(
    ("script", "said"),
    [
        ("echo no key >&2; exit 3", "exit code 3.\nno key"),
        ("true", "without an answer"),
        ("""echo '{"type":"error","error":{"data":{"message":"overloaded"}}}'""", "overloaded"),
    ],
)
def test_agent_that_fails_says_why_and_nothing_follows(box, script, said):
    result = start(box, script, check={"command": "true"}).result()
    assert (result["state"], result["failure"], result["check"]) == ("failed", "agent_error", None)
    assert said in result["error"]


def test_cancel_sends_sigterm_and_ends_what_the_agent_started(box):
    task = start(box, "trap 'say bye; exit' TERM; touch made; setsid sleep 987 & say ready; wait")
    task.first("text")
    assert task.cancel()["cancelling"]
    task.cancel()
    result = task.result()
    assert (result["state"], result["message"], result["files_changed"]) == (
        "cancelled",
        "readybye",
        ["made"],
    )
    assert box.exec(["pgrep", "sleep"])["stdout"] == ""


def test_time_limit_fails_the_task(box):
    result = start(box, "sleep 600", timeout_seconds=0.2).result()
    assert (result["state"], result["failure"]) == ("failed", "agent_timeout")


def test_task_survives_a_pause_and_fails_on_stop(box):
    task = start(box, "say one; pause go; echo two >&2; pause never")
    task.first("text")
    box.do("pause")
    box.do("resume")
    box.write("/tmp/go", "")
    task.first("log")
    box.do("stop")
    assert (task.result()["failure"], task.get()["message"]) == ("sandbox_unavailable", "one")


def test_task_prevents_the_idle_stop(box):
    task = start(box, "sleep 1.5; finish")
    ok(box.patch(json={"auto_stop_minutes": 0.01}))
    assert task.result()["state"] == "succeeded"
    box.wait_for_state("stopped")


def test_files_changed_are_found_in_and_out_of_repositories(box):
    box.out("mkdir -p app/src; git init -q app; echo build > app/.gitignore; touch same gone app/src/{a,b}")
    box.out("ln -s same link; git init -q untouched; git init -q empty")
    script = "rm gone; echo x > app/src/a; touch same app/build 'ü \"new' app/c empty/d; finish"
    assert start(box, script).result()["files_changed"] == ["app/c", "app/src/a", "empty/d", "gone", 'ü "new']
    assert box.out("ls -A; git -C app count-objects").split("\n")[-2].startswith("0 objects")


def test_checkpoint_check_and_push(box):
    box.out("echo old > file; git init -q --bare /tmp/remote")
    more = {"checkpoint": True, "check": {"command": "cat file; exit 1"}}
    task = start(box, "echo new > file; finish", push={"url": "/tmp/remote", "branch": "work"}, **more)
    result = task.result()
    assert [each["phase"] for each in task.data("phase")] == [
        "starting",
        "checkpoint",
        "agent",
        "check",
        "push",
    ]
    assert (result["state"], result["check"]) == ("succeeded", {"ok": False, "output": "new"})
    assert result["push"]["ok"]
    assert box.out(f"git -C /tmp/remote show {result['checkpoint']}:file work:file") == "old\nnew\n"
    result = start(box, "finish", push={"url": "/tmp/nowhere"}).result()
    assert (result["state"], result["push"]["ok"]) == ("succeeded", False)


def test_secrets_reach_the_agent_and_are_neither_stored_nor_shown(server, new_tenant):
    box = equip((tenant := new_tenant()).create())
    ok(tenant.post("/v1/credentials", json={"name": "model", "variable": "ONE", "value": "made-up-secret-1"}))
    body = {"credential_catalog": ["model"], "env": {"API_KEY": "made-up-secret-2"}}
    assert start(box, 'say "$ONE $API_KEY"; finish', **body).result()["message"] == "*** ***"
    assert b"made-up-secret" not in b"".join(
        path.read_bytes() for path in server.data_dir.glob("sandlot.db*")
    )


def test_tasks_are_not_shown_to_whoever_takes_a_deleted_sandboxs_id(new_tenant):
    box = equip(new_tenant().create())
    (task := start(box, "finish")).result()
    ok(box.delete())
    heir = new_tenant().create(id=box.id)
    assert ok(heir.get("/tasks")) == []
    expect_error(heir.get(f"{task.path}/events"), 404, "task_not_found")


def test_failed_install_says_what_is_missing(api):
    box = api.create()
    box.out("rm /usr/bin/python3 /usr/local/bin/node", user="root")
    task = start(box, "Hello")
    assert (task.result()["failure"], task.data("phase")[-1]) == ("install_failed", {"phase": "install"})
    assert "neither node" in task.get()["error"]


@pytest.mark.parametrize(
    ("body", "field"),
    [
        ({"agent": "claude"}, "agent"),
        ({"prompt": " "}, "prompt"),
        ({"agent": "codex", "denied_tools": ["bash"]}, "denied_tools"),
        ({"agent": "codex", "allowed_tools": []}, "allowed_tools"),
        ({"agent": "cursor", "system_prompt": "Be brief."}, "system_prompt"),
        ({"permissions": "ask"}, "permissions"),
        ({"max_tokens": 5}, "max_tokens"),
        ({"allowed_tools": ["read, edit"]}, "allowed_tools"),
        ({"mcp_servers": {"a.b": {"command": "x"}}}, "mcp_servers"),
        ({"timeout_seconds": 0}, "timeout_seconds"),
        ({"push": {"url": "--exec=x"}}, "push.url"),
        ({"push": {"url": "/tmp/x", "branch": "a b"}}, "push.branch"),
        ({"user": "ghost"}, "user"),
        ({"cwd": "nowhere"}, "cwd"),
    ],
)
def test_bad_request_is_refused_by_name(idle_box, body, field):
    error = expect_error(idle_box.post("/tasks", json={"agent": "opencode", "prompt": "Hello", **body}), 400)
    assert field in error["message"]
    assert ok(idle_box.get("/tasks")) == []


@pytest.mark.slow
def test_task_goes_on_through_restarts_with_no_event_lost_or_repeated(start_server):
    server = start_server()
    box = equip(server.client().create())
    count = 'for i in $(seq 300); do say "$i"; echo "$i" >&2; sleep 0.02; done'
    task = start(box, f"{count}; pause go; finish", check={"command": "echo x >> ran; sleep 3; cat ran"})
    task.first("text")
    server.restart()
    box.do("pause")
    server.end()
    server.start()
    box.do("resume")
    box.write("/tmp/go", "")
    until(lambda: task.get()["phase"] == "check")
    server.restart()
    result = task.result()
    assert (result["state"], result["check"]["output"], result["tokens"]["total"]) == ("succeeded", "x", 7)
    for type in "text", "log":
        assert [each["text"] for each in task.data(type)] == [str(i) for i in range(1, 301)]
    assert [event["number"] for event in task.events()] == list(range(result["events"]))


@pytest.mark.slow
def test_limits_apply_to_a_runaway_agent(start_server):
    server = start_server(task_cancel_grace=0.3, tasks_kept=2)
    box = equip(server.client().create())
    task = start(box, "trap '' TERM; say ready; sleep 600")
    task.first("text")
    task.cancel()
    assert (task.result()["state"], task.get()["exit_code"]) == ("cancelled", 137)

    flood = start(box, "yes").result()
    assert (flood["failure"], flood["truncated"]) == ("agent_error", True)
    assert flood["events"] < 100_000

    prompt = start(box, "say ready; pause go; finish; touch /tmp/over", timeout_seconds=5)
    prompt.first("text")
    expect_error(box.get(task.path), 404, "task_not_found")
    box.spawn("sleep 1; touch /tmp/go")
    server.kill()
    time.sleep(5)  # past its limit, though it ended in time
    server.start()
    assert prompt.result()["state"] == "succeeded"
