"""What each agent's lines of JSON mean. A parser keeps no state, and may raise at an odd line."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

from sandlot.model.tasks import Tokens

_MAX_BLOCKS = 1000  # of one tool's result


@dataclass(frozen=True, slots=True)
class Said:
    """Becomes an event."""

    type: str
    data: dict[str, Any]


@dataclass(frozen=True, slots=True)
class Session:
    id: str


@dataclass(frozen=True, slots=True)
class Usage:
    """It adds to the task's, except for what is a running total of the whole conversation."""

    tokens: Tokens
    running_total: Literal["all", "cost", ""] = ""


@dataclass(frozen=True, slots=True)
class Answered:
    """The turn is over."""

    message: str | None = None
    error: str | None = None


Fact = Said | Session | Usage | Answered
Line = dict[str, Any]


def claude_code(line: Line) -> Iterator[Fact]:
    match line:
        case {"type": "system", "subtype": "init"}:
            yield Session(line["session_id"])
        case {"type": "stream_event", "event": {"delta": delta}} if not line.get("parent_tool_use_id"):
            for kind in "text", "thinking":
                if delta.get("type") == f"{kind}_delta":
                    yield _text(kind, delta[kind])
        case {"type": "assistant" | "user", "message": {"content": list(blocks)}}:
            for block in blocks:
                if block["type"] == "tool_use":
                    yield _call(block["id"], block["name"], block["input"])
                elif block["type"] == "tool_result":
                    yield _result(block["tool_use_id"], block.get("content"), block.get("is_error"))
        case {"type": "control_request", "request": {"subtype": "can_use_tool"} as asked}:
            call = _call(line["request_id"], asked["tool_name"], asked["input"])
            yield Said("permission_request", call.data)
        case {"type": "system", "subtype": "api_retry"}:
            yield _warning(f"the model's server failed ({line.get('error')}), and is tried again")
        case {"type": "result"}:
            usage = line.get("usage") or {}
            names = "input_tokens", "output_tokens", "", "cache_read_input_tokens"
            counts = map(usage.get, (*names, "cache_creation_input_tokens"))
            yield Usage(_tokens(*counts, cost=line.get("total_cost_usd")), running_total="cost")
            yield _ending(line)


def codex(line: Line) -> Iterator[Fact]:
    match line:
        case {"type": "thread.started"}:
            yield Session(line["thread_id"])
        case {
            "type": "item.completed",
            "item": {"type": "agent_message" | "reasoning" as kind, "text": text},
        }:
            yield _text("thinking" if kind == "reasoning" else "text", text)
        case {"type": "error", "message": text} | {"item": {"type": "error", "message": text}}:
            yield _warning(text)
        case {"type": "item.started", "item": {"type": kind} as item} if kind in _CODEX_TOOLS:
            given = {key: item[key] for key in _CODEX_TOOLS[kind] if key in item}
            yield _call(item["id"], kind, given)
        case {"type": "item.completed", "item": {"type": kind} as item} if kind in _CODEX_TOOLS:
            output = item.get("aggregated_output") or item.get("result") or item.get("error")
            yield _result(item["id"], output, item.get("status") in ("failed", "declined"))
        case {"type": "turn.completed", "usage": usage}:
            names = "reasoning_output_tokens", "cached_input_tokens", "cache_write_input_tokens"
            thought, read, written = (usage.get(name, 0) for name in names)
            fresh, output = usage["input_tokens"] - read - written, usage["output_tokens"] - thought
            yield Usage(_tokens(fresh, output, thought, read, written), running_total="all")
            yield Answered()
        case {"type": "turn.failed"}:
            yield Answered(error=_words(line["error"]["message"]))


_CODEX_TOOLS = {
    "command_execution": ("command",),
    "file_change": ("changes",),
    "mcp_tool_call": ("server", "tool", "arguments"),
    "web_search": ("query",),
}


def gemini(line: Line) -> Iterator[Fact]:
    match line:
        case {"type": "init"}:
            yield Session(line["session_id"])
        case {"type": "message", "role": "assistant"}:
            yield _text("text", line["content"])
        case {"type": "tool_use"}:
            yield _call(line["tool_id"], line["tool_name"], line["parameters"])
        case {"type": "tool_result"}:
            output = line.get("output") or line.get("error", {}).get("message")
            yield _result(line["tool_id"], output, line["status"] != "success")
        case {"type": "error"}:
            yield _warning(line["message"])
        case {"type": "result"}:
            stats = line.get("stats") or {}
            cached = stats.get("cached", 0)
            yield Usage(_tokens(stats.get("input_tokens", 0) - cached, stats.get("output_tokens"), 0, cached))
            why = line.get("error", {}).get("message") or line["status"]
            yield Answered(error=None if line["status"] == "success" else _words(why))


def cursor(line: Line) -> Iterator[Fact]:
    match line:
        case {"type": "system", "subtype": "init"}:
            yield Session(line["session_id"])
        case {"type": "assistant", "message": {"content": content}}:
            yield _text("text", _words(content))
        case {"type": "thinking", "text": text}:
            yield _text("thinking", text)
        case {"type": "tool_call", "subtype": "started" | "completed" as step, "tool_call": calls}:
            kind, call = next(each for each in calls.items() if each[0].endswith(("ToolCall", "function")))
            if step == "started":
                name = call.get("name") or kind.removesuffix("ToolCall")
                yield _call(line["call_id"], name, call.get("args") or {"arguments": call.get("arguments")})
            else:
                result = call.get("result") or {}
                yield _result(line["call_id"], result.get("success", result), "success" not in result)
        case {"type": "result"}:
            names = "inputTokens", "outputTokens", "", "cacheReadTokens", "cacheWriteTokens"
            yield Usage(_tokens(*map((line.get("usage") or {}).get, names)))
            yield Answered(error=_ending(line).error)  # its `result` is all that it said, run together


def opencode(line: Line) -> Iterator[Fact]:
    if "sessionID" in line:
        yield Session(line["sessionID"])
    match line:
        case {"type": "text" | "reasoning" as kind, "part": {"text": text}}:
            yield _text("thinking" if kind == "reasoning" else "text", text)
        case {"type": "tool_use", "part": {"callID": id, "tool": name, "state": state}}:
            yield _call(id, name, state.get("input") or {})
            yield _result(id, state.get("output") or state.get("error"), state["status"] == "error")
        case {"type": "step_finish", "part": {"tokens": used} as part}:
            cache = used.get("cache") or {}
            counts = *map(used.get, ("input", "output", "reasoning")), cache.get("read"), cache.get("write")
            yield Usage(_tokens(*counts, cost=part.get("cost")))
            yield Answered()  # it reports no end but that of each step
        case {"type": "error", "error": error}:
            yield Answered(error=_words(error.get("data", {}).get("message") or error))


def _ending(line: Line) -> Answered:
    if line.get("is_error"):
        return Answered(error=_words(line.get("result") or line.get("errors") or line["subtype"]))
    return Answered(_words(line.get("result")))


def _text(kind: str, text: Any) -> Said:
    return Said(kind, {"text": _words(text)})


def _warning(text: Any) -> Said:
    return Said("log", {"stream": "agent", "text": _words(text)})


def _call(id: Any, name: Any, input: Any) -> Said:
    return Said("tool_call", {"id": _words(id)[:256], "name": _words(name)[:256], "input": dict(input)})


def _result(id: Any, output: Any, failed: Any) -> Said:
    return Said("tool_result", {"id": _words(id)[:256], "output": _words(output), "is_error": bool(failed)})


def _words(content: Any, blocks: bool = True) -> str:
    match content:
        case None:
            return ""
        case str(text) | {"type": "text", "text": str(text)}:
            return text
        case {"type": "image"}:
            return "[image]"
        case list() if blocks:
            return "\n".join(_words(each, blocks=False) for each in content[:_MAX_BLOCKS])
    return json.dumps(content, ensure_ascii=False)


def _tokens(*counts: Any, cost: Any = 0) -> Tokens:
    input, output, reasoning, read, written = (int(_amount(each)) for each in (*counts, 0)[:5])
    return Tokens(input, output, reasoning, read, written, _amount(cost))


def _amount(value: Any) -> float:
    return float(value) if isinstance(value, int | float) and 0 <= value < 1e12 else 0
