import json
from uuid import UUID

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import TypeAdapter

from sandlot.core.coding_agents import transcript
from sandlot.core.coding_agents.providers import PROVIDERS
from sandlot.core.coding_agents.transcript import Transcript
from sandlot.model.guest import Chunk, OutputStream
from sandlot.model.identity import Owner
from sandlot.model.tasks import Task, TokenUsage

NEW = Task("task-1", UUID(int=1), Owner("me"), "any", "task-1", "user", "/", 0)
STORED = TypeAdapter(tuple[Task, list])
INPUT = {"command": "ls"}


def claude(type, /, **block):
    return {"type": type, "message": {"content": [block]}}


def cursor_call(step, **more):
    call = {"shellToolCall": {"args": INPUT, **more}}
    return {"type": "tool_call", "subtype": step, "call_id": "c", "tool_call": call}


CODEX_CALL = {"id": "c", "type": "command_execution", **INPUT}
# The same turn in each agent's words
TURNS = {
    "claude-code": [
        {"type": "system", "subtype": "init", "session_id": "s"},
        claude("assistant", type="tool_use", id="c", name="Bash", input=INPUT),
        claude("user", type="tool_result", tool_use_id="c", content=[{"type": "text", "text": "a"}]),
        {"type": "stream_event", "event": {"delta": {"type": "text_delta", "text": "Hi"}}},
        claude("assistant", type="text", text="Hi"),
        {
            "type": "result",
            "result": "Hi",
            "usage": {"input_tokens": 3, "output_tokens": 2, "cache_read_input_tokens": 5},
        },
    ],
    "codex": [
        {"type": "thread.started", "thread_id": "s"},
        {"type": "item.started", "item": CODEX_CALL},
        {"type": "item.completed", "item": CODEX_CALL | {"aggregated_output": "a", "status": "completed"}},
        {"type": "item.completed", "item": {"type": "agent_message", "text": "Hi"}},
        {
            "type": "turn.completed",
            "usage": {"input_tokens": 8, "cached_input_tokens": 5, "output_tokens": 2},
        },
    ],
    "cursor": [
        {"type": "system", "subtype": "init", "session_id": "s"},
        cursor_call("started"),
        cursor_call("completed", result={"success": "a"}),
        claude("assistant", type="text", text="Hi"),
        {"type": "result", "usage": {"inputTokens": 3, "outputTokens": 2, "cacheReadTokens": 5}},
    ],
    "gemini": [
        {"type": "init", "session_id": "s"},
        {"type": "message", "role": "user", "content": "Hello"},
        {"type": "tool_use", "tool_id": "c", "tool_name": "run_shell_command", "parameters": INPUT},
        {"type": "tool_result", "tool_id": "c", "status": "success", "output": "a"},
        {"type": "message", "role": "assistant", "content": "Hi"},
        {
            "type": "result",
            "status": "success",
            "stats": {"input_tokens": 8, "cached": 5, "output_tokens": 2},
        },
    ],
    "opencode": [
        {"type": "step_start", "sessionID": "s"},
        {
            "type": "tool_use",
            "part": {"callID": "c", "tool": "bash", "state": {"status": "ok", "input": INPUT, "output": "a"}},
        },
        {"type": "text", "part": {"text": "Hi"}},
        {"type": "step_finish", "part": {"tokens": {"input": 3, "output": 2, "cache": {"read": 5}}}},
    ],
}


def read(agent, lines):
    data = b"".join((it if isinstance(it, bytes) else json.dumps(it).encode()) + b"\n" for it in lines)
    return Transcript(PROVIDERS[agent], NEW).feed(NEW, Chunk(0, OutputStream.STDOUT, data), 0)


@pytest.mark.parametrize("agent", PROVIDERS)
def test_each_agents_turn_gives_the_same_events(agent):
    task, (call, result, text) = read(agent, TURNS[agent])
    assert (call.type, call.data["id"], call.data["input"]) == ("tool_call", "c", INPUT)
    assert (result.type, result.data) == ("tool_result", {"id": "c", "output": "a", "is_error": False})
    assert (text.type, text.data) == ("text", {"text": "Hi"})
    assert (task.session, task.message, task.answered, task.error) == ("s", "Hi", True, None)
    assert task.tokens == TokenUsage(input=3, output=2, cache_read=5)


def spoiled(value, junk):
    """Copies of the value, each with one part replaced."""
    yield junk
    if isinstance(value, dict):
        yield from (value | {key: each} for key in value for each in spoiled(value[key], junk))
    elif isinstance(value, list):
        yield from ([each] for each in spoiled(value[0], junk))


@pytest.mark.parametrize("agent", PROVIDERS)
def test_no_line_breaks_a_parser_or_the_store(agent):
    junk = [None, -1, 10**400, float("nan"), True, "\ud800", "--flag", [], [[None]], {}, {"\ud800": 10**30}]
    lines = [each for line in TURNS[agent] for part in junk for each in spoiled(line, part)]
    task, events = read(agent, [*lines, b'{"a":' + b"[" * 100_000, b"\xff\0", TURNS[agent][-1]])
    assert STORED.validate_json(STORED.dump_json((task, events)))[0] == task
    assert task.session in ("", "s")


def test_lines_events_and_their_sum_are_bounded(monkeypatch):
    monkeypatch.setattr(transcript, "MAX_EVENT_BYTES", 200_000)
    wide = claude("assistant", type="tool_use", id="c", name="Bash", input={"a": ["x" * 100] * 5000})
    lines = [b"x" * (transcript.MAX_LINE + 1), wide, *[b"y" * 50_000] * 20, TURNS["claude-code"][-1]]
    task, events = read("claude-code", lines)
    assert [len(json.dumps(event.data)) < 200 for event in events] == [True, True, *[False] * 6, True]
    assert (events[-1].type, task.truncated, task.message) == ("truncated", True, "Hi")


PIECES = st.tuples(
    st.sampled_from([OutputStream.STDOUT, OutputStream.STDERR]), st.text("ab\n", min_size=1), st.booleans()
)


@given(st.lists(PIECES, max_size=12))
def test_parsing_can_resume_after_any_chunk(pieces):
    chunks, events, task = [], [], NEW
    reader = Transcript(PROVIDERS["codex"], task)
    for source, text, restart in pieces:
        chunks.append(Chunk(chunks[-1].end if chunks else 0, source, text.encode()))
        due = chunks[-1:]
        if restart:
            reader, at = Transcript(PROVIDERS["codex"], task), min(task.read)
            due = [
                Chunk(max(it.offset, at), it.source, it.data[max(at - it.offset, 0) :])
                for it in chunks
                if it.end > at
            ]
        for chunk in due:
            task, said = reader.feed(task, chunk, 0)
            events += said
    events += reader.finish(task, 0)[1]
    assert not task.truncated
    for source in OutputStream.STDOUT, OutputStream.STDERR:
        lines = [it.data["text"] for it in events if it.data["stream"] == source.name.lower()]
        assert lines == "".join(text for each, text, _ in pieces if each is source).split()


@given(st.lists(st.sampled_from([b"a", b"\r", b"\n" * 70])).map(b"".join))
def test_batches_are_small_and_complete(data):
    whole = b""
    for portion in transcript.split_chunk(Chunk(5, OutputStream.STDOUT, data)):
        assert portion.offset == 5 + len(whole)
        assert portion.data.count(b"\n") <= 100
        whole += portion.data
    assert whole == data
