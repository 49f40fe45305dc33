"""Chat against a fake model, through both a fake Claude Code and the real one."""

import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import pytest

from tests.agents import package_index
from tests.ciab.client import expect_error, of_type
from tests.support import fake_models
from tests.support.client import ok
from tests.support.waiting import until

KEY = "made-up-key"
CONFIG = {"provider": "claude-code", "model": "claude-sonnet-4-5", "system_prompt": "Say ahoy."}
WAIT = "RUN{touch begun; until [ -e go ]; do sleep 0.05; done}"
INVALID = 400, "config_validation_error"
EITHER = pytest.mark.parametrize(
    "real", [False, pytest.param(True, marks=[pytest.mark.slow, pytest.mark.timeout(900)])]
)


@pytest.fixture
def real():
    return False


@pytest.fixture(scope="session")
def packages(net):
    package_index.serve(net)


@pytest.fixture
def make(request, ciab, model, real):
    def make(**body):
        body = {"env_vars": {"ANTHROPIC_API_KEY": KEY}, "agent_config": CONFIG, **body}
        if real:
            request.getfixturevalue("packages")
            body["env_vars"] |= package_index.VARIABLES
            return ciab.create(network={"allowed_hosts": [package_index.HOST, model.name]}, **body)
        box = ciab.create(**body)
        program = Path(__file__).with_name("claude.py").read_text()
        box.out("cat > /usr/local/bin/claude; chmod 755 /usr/local/bin/claude", stdin=program)
        return box

    model.requests.clear()
    return make


@pytest.fixture
def box(make):
    return make()


@pytest.fixture
def later(server):
    """Runs calls in background threads, in the server's network namespace."""
    pool = ThreadPoolExecutor(4)
    yield pool.submit
    pool.shutdown(wait=False)


def begin_waiting(box, session, later):
    answer = later(session.say, WAIT)
    until(lambda: answer.done() or box.get("/files/workspace/begun").status_code == 200, 600)
    return answer


def queued(session, count):
    return until(lambda: (queue := ok(session.get("/queue")))["queue_length"] == count and queue)


@EITHER
def test_conversation(box, model):
    session = box.session(metadata={"for": ["me"]})
    assert (session.created["state"], session.created["metadata"]) == ("active", {"for": ["me"]})
    assert ok(box.get("/sessions")) == [session.created]
    answer = session.say("RUN{whoami | tee who}")
    assert (answer["role"], answer["session_id"]) == ("assistant", session.id)
    call, result, text = answer["content"]
    assert (call["type"], call["name"], call["input"]["command"]) == ("tool_use", "Bash", "whoami | tee who")
    assert result == {"type": "tool_result", "tool_use_id": call["id"], "content": "root", "is_error": False}
    assert text == {"type": "text", "text": fake_models.DONE}
    assert box.get("/files/workspace/who").text == "root\n"
    assert all(part in json.dumps(model.requests) for part in (KEY, "ahoy", CONFIG["model"]))

    events = session.events("session_completed")
    assert next(event for event in events if event["session_id"])["event_type"] == "session_created"
    assert "".join(data["text"] for data in of_type(events, "text_delta")) == fake_models.DONE
    assert of_type(events, "text_complete") == [{"text": fake_models.DONE}]
    assert of_type(events, "thinking_delta")[0] == {"text": fake_models.THOUGHT}
    assert [{"type": "tool_use", **data} for data in of_type(events, "tool_use_start")] == [call]
    assert [{"type": "tool_result", **data} for data in of_type(events, "tool_result")] == [result]
    assert box.events("session_completed") == events
    for number, event in enumerate(events[:-1], 1):
        assert session.events("session_completed", last_event_id=event["id"]) == events[number:]

    box.do("stop")
    expect_error(session.post("/messages", json={"message": "Hello"}), 409, "sandbox_invalid_state")
    assert len(session.info()["messages"]) == 2
    box.do("start")
    model.requests.clear()
    second = session.do("messages", role="user", content=[{"type": "text", "text": "And again."}])
    assert "tee who" in json.dumps(model.requests)
    messages = session.info()["messages"]
    assert messages[1::2] == [answer, second]
    assert [(it["role"], it["content"][0]["text"]) for it in messages[::2]] == [
        *(("user", "RUN{whoami | tee who}"), ("user", "And again."))
    ]

    model.requests.clear()
    (other := box.session()).say("Who is there?")
    assert "tee who" not in json.dumps(model.requests) + str(other.events("session_completed"))


@EITHER
def test_permissions(box, later):
    session = box.session()
    assert session.do("permissions", mode="approve_edits") == {"status": "ok", "mode": "approve_edits"}
    for count, approved in enumerate([False, True], 1):
        answer = later(session.say, f"RUN{{touch {approved}}}")
        asked = session.events("permission_request", count)[-1]["data"]
        assert (asked["tool_name"], asked["risk_level"]) == ("Bash", "high")
        assert (asked["tool_input"]["command"], session.info()["state"]) == (
            f"touch {approved}",
            "waiting_for_input",
        )
        session.do(path := f"permissions/{asked['request_id']}/respond", approved=approved)
        assert answer.result()["content"][1]["is_error"] is not approved
        expect_error(session.post(f"/{path}", json={"approved": True}), 409, "session_invalid_state")
    session.do("permissions", mode="approve_all", always_allow=["Bash"])
    session.say("RUN{touch unasked}")
    session.do("permissions", mode="plan_only")
    session.say("RUN{touch planned}")
    assert box.out("ls").split() == ["True", "unasked"]
    events = session.events("session_completed", 4)
    assert [data["approved"] for data in of_type(events, "permission_response")] == [False, True]
    assert len(of_type(events, "permission_request")) == 2


@EITHER
def test_messages_are_queued_and_a_turn_can_be_interrupted(box, later):
    session = box.session()
    first = begin_waiting(box, session, later)
    unwanted = later(session.post, "/messages", json={"message": "RUN{touch unwanted}"})
    queued(session, 1)
    with pytest.raises(httpx.ReadTimeout):  # its client leaves, and it keeps its place
        session.post(
            "/messages", json={"message": "RUN{echo 1 >> order}"}, timeout=httpx.Timeout(60, read=0.1)
        )
    queued(session, 2)
    last = later(session.say, "RUN{echo 2 >> order}")
    queue = queued(session, 3)
    assert (queue["processing"], session.info()["state"]) == (True, "processing")
    path = f"/queue/{queue['messages'][0]['id']}"
    assert ok(session.delete(path)) == {"status": "cancelled", "queue_length": 2}
    assert ok(session.delete(path))["status"] == "not_found"
    expect_error(unwanted.result(), 409, "session_invalid_state")

    assert session.do("interrupt") == {"status": "interrupted"}
    assert first.result()["role"] == last.result()["role"] == "assistant"
    assert box.out("ls; cat order").split() == ["begun", "order", "1", "2"]
    events = session.events("session_completed", 3)
    assert [data["queue_length"] for data in of_type(events, "queue_updated")] == [1, 0, 1, 2, 3, 2, 1, 0]
    assert [data["interrupted"] for data in of_type(events, "session_completed")] == [True, False, False]


@pytest.mark.slow
def test_sessions_of_one_sandbox_run_one_at_a_time(box, later):
    one, two = box.session(), box.session()
    first = begin_waiting(box, one, later)
    second = later(two.say, "Hello")
    assert not queued(two, 1)["processing"]
    two.do("interrupt")
    ok(box.put("/files/workspace/go"))
    assert (
        first.result()["content"][-1]
        == second.result()["content"][-1]
        == {"type": "text", "text": fake_models.DONE}
    )


@pytest.mark.slow
def test_question_is_answered(box, later):
    session = box.session()
    session.do("permissions", mode="auto_approve", always_require_approval=["Write"])
    assert session.say("RUN{printf unasked}")["content"][1]["content"] == "unasked"
    answer = later(session.say, "Ask me.")
    asked = session.events("user_input_request")[-1]["data"]
    assert asked["questions"] == [{"question": "Which?"}]
    session.do(f"user-input/{asked['request_id']}/respond", answer="Blue")
    assert answer.result()["content"] == [{"type": "text", "text": "Blue"}]


def test_tools_can_be_turned_off(make):
    box = make(agent_config={"tools_enabled": False})
    assert [part["type"] for part in box.session().say("RUN{true}")["content"]] == ["text"]


def test_agent_that_fails_says_why(make):
    session = make(env_vars={}).session()
    [part] = session.say("Hello")["content"]
    assert "exit code 1" in part["text"]
    events = session.events("session_failed")
    assert of_type(events, "result_error") == [{"error_type": "agent_error", "message": part["text"]}]
    assert any("ANTHROPIC_API_KEY" in data["line"] for data in of_type(events, "log_line"))


def test_replay_has_the_last_500_events(box):
    box.out("printf '#!/bin/sh\\nseq 600' > /usr/local/bin/claude")
    (session := box.session()).say("Hello")
    events = session.events("session_failed")
    assert (len(events), events[0]["data"]["line"]) == (500, "103")


def test_unsupported_options_are_refused(ciab):
    session = ciab.create(agent_config={"allowed_tools": ["Bash"]}).session()
    image = {"type": "image", "media_type": "image/png", "data": ""}
    for body in {}, {"message": " "}, {"role": "system", "content": "x"}, {"content": [image]}:
        expect_error(session.post("/messages", json=body), *INVALID)
    assert "allowed_tools" in expect_error(
        session.post("/permissions", json={"mode": "approve_all"}), *INVALID
    )
    body = {"mode": "auto_approve", "always_require_approval": ["Read"]}
    assert "never asks" in expect_error(session.post("/permissions", json=body), *INVALID)
    codex = ciab.create(agent_provider="codex").session()
    assert "codex cannot" in expect_error(
        codex.post("/permissions", json={"mode": "approve_edits"}), *INVALID
    )
    expect_error(ciab.get("/sessions/nonsense"), 404, "session_not_found")


def test_agents_are_listed(ciab):
    status = {each["name"]: each for each in ok(ciab.get("/agents/status"))}
    assert {"claude-code", "codex", "gemini", "cursor"} <= set(ok(ciab.get("/agents"))) == set(status)
    claude = status["claude-code"]
    assert (claude["binary"], claude["required_env_vars"]) == ("claude", ["ANTHROPIC_API_KEY"])


def test_session_is_a_chat_of_the_native_api(api, box):
    body = {"agent": "claude-code", "model": "m", "metadata": {"a": 1}}
    chat = ok(api.post(f"/v1/sandboxes/{box.id}/chats", json=body))
    path = f"/v1/chats/{chat['id']}"
    assert ok(api.put(f"{path}/approvals", json={"mode": "edits"}))["approvals"]["mode"] == "edits"
    task = ok(api.post(f"{path}/messages", json={"prompt": "Hello"}))
    assert ok(api.get(f"/v1/sandboxes/{box.id}/tasks/{task['id']}?wait=true"))["message"] == fake_models.DONE
    assert [each["tasks"] for each in ok(api.get(f"/v1/sandboxes/{box.id}/chats"))] == [[task["id"]]]
    assert len(ok(box.client.get(f"/sessions/{chat['id']}"))["messages"]) == 2
    assert api.delete(f"{path}/messages/{chat['id']}").json()["code"] == "message_not_found"
    ok(api.delete(path))
    assert (api.get(path).status_code, ok(box.get("/sessions"))) == (404, [])


@pytest.mark.slow
def test_turn_survives_the_server(server, box, later):
    session = box.session()
    session.do("permissions", mode="approve_all", always_allow=["Bash"])
    hold = f'import os; os.system("{WAIT[4:-1]}")'
    box.out(f"sed -i '2a {hold}' /usr/local/bin/claude")
    later(session.say, "RUN{printf again}")
    before = session.events("connected")
    server.restart()
    ok(box.put("/files/workspace/go"))
    after = session.events("session_completed", last_event_id=before[-1]["id"])
    assert of_type(after, "tool_result")[0]["content"] == "again"
    assert before + after == session.events("session_completed")
