import pytest

from tests.sandboxd.client import v1_error
from tests.support.client import ok, sse_events

WRITE = '{"callID":"1","tool":"write","state":{"status":"completed","input":{"filePath":"a"}}}'


@pytest.fixture
def sandbox(sandbox):
    return sandbox.with_agent()


def events(sandbox, task, **options):
    with sandbox.client.stream("GET", task["events_url"], **options) as response:
        return list(sse_events(response))


def test_task_wakes_the_sandbox_and_reports_its_events(sandbox):
    sandbox.install("pnpm", '#!/bin/sh\necho "pnpm $1"')
    sandbox.put("workspace/app/package.json", '{"scripts": {"build": "make"}}')
    sandbox.v1.do("stop")
    response = sandbox.v1.post(
        "/tasks", json={"prompt": f"touch a; line tool_use '{WRITE}'; say Done; finish"}
    )
    task = response.json()
    assert response.status_code == 202
    assert task == {
        "id": task["id"],
        "sandbox_id": sandbox.id,
        "status": "running",
        "agent": "opencode",
        "events_url": f"/v1/sandboxes/{sandbox.id}/tasks/{task['id']}/events",
    }

    told = events(sandbox, task)
    result = ok(sandbox.v1.get(f"/tasks/{task['id']}"))
    assert [each[:2] for each in told] == [
        *(("status", {"phase": phase}) for phase in ("starting", "checkpoint", "agent_running")),
        ("tool", {"name": "write", "status": "completed", "path": "a"}),
        ("message", {"role": "agent", "text": "Done"}),
        ("status", {"phase": "build_check"}),
        ("build", {"build_ok": True, "build_error_message": ""}),
        ("status", {"phase": "health_check"}),
        ("done", result),
    ]
    assert [int(each[2]) for each in told] == list(range(len(told)))
    assert events(sandbox, task, params={"since": 3}) == told[3:]
    assert events(sandbox, task, headers={"Last-Event-ID": "3"}) == told[4:]
    tokens = {
        "input": 3,
        "output": 4,
        "reasoning": 0,
        "cache_read": 5,
        "cache_write": 0,
        "total": 12,
        "cost": 0.5,
    }
    assert result == {
        **{name: result[name] for name in ("id", "duration_ms", "created_at", "started_at", "finished_at")},
        "sandbox_id": sandbox.id,
        "status": "succeeded",
        "files_changed": ["a"],
        "agent_message_final": "Done",
        "build_ok": True,
        "preview_status_after": "down",
        "checkpoint_id": sandbox.out("git -C workspace/app rev-parse HEAD").strip(),
        "tokens": tokens,
    }


def test_failed_build_does_not_fail_the_task_but_a_silent_agent_does(sandbox):
    result = events(sandbox, sandbox.v1.do("tasks", prompt="finish"))[-1][1]
    assert (result["status"], result["build_ok"]) == ("succeeded", False)
    assert result["build_error_message"] == "package.json has no build script."

    *_, (_, message, _), (_, result, _) = events(sandbox, sandbox.v1.do("tasks", prompt=":"))
    assert (result["status"], result["failure_reason"]) == ("failed", "agent_error")
    assert message == {"role": "agent_error", "text": result["error_message"]}


def test_one_task_at_a_time_until_it_is_cancelled(sandbox):
    for body in {}, {"prompt": " "}, {"prompt": "a", "agent": "codex"}:
        v1_error(sandbox.v1.post("/tasks", json=body), 400, "invalid_request")
    task = sandbox.v1.do("tasks", prompt="sleep 600", agent="opencode")
    path = f"/tasks/{task['id']}"
    v1_error(sandbox.v1.post("/tasks", json={"prompt": ":"}), 409, "task_in_progress")
    v1_error(sandbox.v1.post("/stop"), 409, "task_in_progress")
    assert ok(sandbox.v1.get(path)) == {"id": task["id"], "sandbox_id": sandbox.id, "status": "running"}
    assert sandbox.v1.info()["active_task_id"] == sandbox.row()["runtime"]["active_task"]["id"] == task["id"]

    for _ in range(2):
        assert ok(sandbox.v1.post(f"{path}/cancel")) == {"id": task["id"], "status": "cancelling"}
        result = events(sandbox, task)[-1][1]
        assert (result["status"], result["failure_reason"]) == ("cancelled", "cancelled")
    assert "active_task_id" not in sandbox.v1.do("stop")
    for tail in "", "/events":
        v1_error(sandbox.v1.get(f"/tasks/missing{tail}"), 404, "not_found")
