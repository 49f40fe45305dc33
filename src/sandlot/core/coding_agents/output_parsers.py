"""Parsers for each coding agent's JSON lines. A parser is stateless, and may raise on a malformed line."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

from sandlot.model.tasks import TokenUsage

_MAX_BLOCKS = 1000  # of one tool's result


@dataclass(frozen=True, slots=True)
class PendingEvent:
    """A task event that has no number or time yet."""

    type: str
    data: dict[str, Any]


@dataclass(frozen=True, slots=True)
class Session:
    id: str


@dataclass(frozen=True, slots=True)
class Usage:
    """Token usage to add to the task's.

    `running_total` names the fields that are instead totals for the whole conversation.
    """

    tokens: TokenUsage
    running_total: Literal["all", "cost", ""] = ""


@dataclass(frozen=True, slots=True)
class TurnEnded:
    message: str | None = None
    error: str | None = None


ParsedItem = PendingEvent | Session | Usage | TurnEnded
JsonLine = dict[str, Any]


def parse_claude_code(line: JsonLine) -> Iterator[ParsedItem]:
    match line:
        case {"type": "system", "subtype": "init"}:
            yield Session(line["session_id"])
        case {"type": "stream_event", "event": {"delta": delta}} if not line.get("parent_tool_use_id"):
            for kind in "text", "thinking":
                if delta.get("type") == f"{kind}_delta":
                    yield _text_event(kind, delta[kind])
        case {"type": "assistant" | "user", "message": {"content": list(blocks)}}:
            for block in blocks:
                if block["type"] == "tool_use":
                    yield _tool_call_event(block["id"], block["name"], block["input"])
                elif block["type"] == "tool_result":
                    yield _tool_result_event(
                        block["tool_use_id"], block.get("content"), block.get("is_error")
                    )
        case {"type": "control_request", "request": {"subtype": "can_use_tool"} as asked}:
            call = _tool_call_event(line["request_id"], asked["tool_name"], asked["input"])
            yield PendingEvent("permission_request", call.data)
        case {"type": "system", "subtype": "api_retry"}:
            yield _warning_event(f"the model's server failed ({line.get('error')}), and is tried again")
        case {"type": "result"}:
            usage = line.get("usage") or {}
            names = "input_tokens", "output_tokens", "", "cache_read_input_tokens"
            counts = map(usage.get, (*names, "cache_creation_input_tokens"))
            yield Usage(_token_usage(*counts, cost=line.get("total_cost_usd")), running_total="cost")
            yield _parse_turn_end(line)


def parse_codex(line: JsonLine) -> Iterator[ParsedItem]:
    match line:
        case {"type": "thread.started"}:
            yield Session(line["thread_id"])
        case {
            "type": "item.completed",
            "item": {"type": "agent_message" | "reasoning" as kind, "text": text},
        }:
            yield _text_event("thinking" if kind == "reasoning" else "text", text)
        case {"type": "error", "message": text} | {"item": {"type": "error", "message": text}}:
            yield _warning_event(text)
        case {"type": "item.started", "item": {"type": kind} as item} if kind in _CODEX_TOOLS:
            given = {key: item[key] for key in _CODEX_TOOLS[kind] if key in item}
            yield _tool_call_event(item["id"], kind, given)
        case {"type": "item.completed", "item": {"type": kind} as item} if kind in _CODEX_TOOLS:
            output = item.get("aggregated_output") or item.get("result") or item.get("error")
            yield _tool_result_event(item["id"], output, item.get("status") in ("failed", "declined"))
        case {"type": "turn.completed", "usage": usage}:
            names = "reasoning_output_tokens", "cached_input_tokens", "cache_write_input_tokens"
            reasoning, read, written = (usage.get(name, 0) for name in names)
            uncached, output = usage["input_tokens"] - read - written, usage["output_tokens"] - reasoning
            yield Usage(_token_usage(uncached, output, reasoning, read, written), running_total="all")
            yield TurnEnded()
        case {"type": "turn.failed"}:
            yield TurnEnded(error=_as_text(line["error"]["message"]))


_CODEX_TOOLS = {
    "command_execution": ("command",),
    "file_change": ("changes",),
    "mcp_tool_call": ("server", "tool", "arguments"),
    "web_search": ("query",),
}


def parse_gemini(line: JsonLine) -> Iterator[ParsedItem]:
    match line:
        case {"type": "init"}:
            yield Session(line["session_id"])
        case {"type": "message", "role": "assistant"}:
            yield _text_event("text", line["content"])
        case {"type": "tool_use"}:
            yield _tool_call_event(line["tool_id"], line["tool_name"], line["parameters"])
        case {"type": "tool_result"}:
            output = line.get("output") or line.get("error", {}).get("message")
            yield _tool_result_event(line["tool_id"], output, line["status"] != "success")
        case {"type": "error"}:
            yield _warning_event(line["message"])
        case {"type": "result"}:
            stats = line.get("stats") or {}
            cached = stats.get("cached", 0)
            yield Usage(
                _token_usage(stats.get("input_tokens", 0) - cached, stats.get("output_tokens"), 0, cached)
            )
            message = line.get("error", {}).get("message") or line["status"]
            yield TurnEnded(error=None if line["status"] == "success" else _as_text(message))


def parse_cursor(line: JsonLine) -> Iterator[ParsedItem]:
    match line:
        case {"type": "system", "subtype": "init"}:
            yield Session(line["session_id"])
        case {"type": "assistant", "message": {"content": content}}:
            yield _text_event("text", _as_text(content))
        case {"type": "thinking", "text": text}:
            yield _text_event("thinking", text)
        case {"type": "tool_call", "subtype": "started" | "completed" as step, "tool_call": calls}:
            kind, call = next(each for each in calls.items() if each[0].endswith(("ToolCall", "function")))
            if step == "started":
                name = call.get("name") or kind.removesuffix("ToolCall")
                yield _tool_call_event(
                    line["call_id"], name, call.get("args") or {"arguments": call.get("arguments")}
                )
            else:
                result = call.get("result") or {}
                yield _tool_result_event(
                    line["call_id"], result.get("success", result), "success" not in result
                )
        case {"type": "result"}:
            names = "inputTokens", "outputTokens", "", "cacheReadTokens", "cacheWriteTokens"
            yield Usage(_token_usage(*map((line.get("usage") or {}).get, names)))
            # Its `result` is all of its messages concatenated, so it is not used.
            yield TurnEnded(error=_parse_turn_end(line).error)


def parse_opencode(line: JsonLine) -> Iterator[ParsedItem]:
    if "sessionID" in line:
        yield Session(line["sessionID"])
    match line:
        case {"type": "text" | "reasoning" as kind, "part": {"text": text}}:
            yield _text_event("thinking" if kind == "reasoning" else "text", text)
        case {"type": "tool_use", "part": {"callID": id, "tool": name, "state": state}}:
            yield _tool_call_event(id, name, state.get("input") or {})
            yield _tool_result_event(
                id, state.get("output") or state.get("error"), state["status"] == "error"
            )
        case {"type": "step_finish", "part": {"tokens": used} as part}:
            cache = used.get("cache") or {}
            counts = *map(used.get, ("input", "output", "reasoning")), cache.get("read"), cache.get("write")
            yield Usage(_token_usage(*counts, cost=part.get("cost")))
            yield TurnEnded()  # it reports the end of each step, but not of the turn
        case {"type": "error", "error": error}:
            yield TurnEnded(error=_as_text(error.get("data", {}).get("message") or error))


def _parse_turn_end(line: JsonLine) -> TurnEnded:
    if line.get("is_error"):
        return TurnEnded(error=_as_text(line.get("result") or line.get("errors") or line["subtype"]))
    return TurnEnded(_as_text(line.get("result")))


def _text_event(kind: str, text: Any) -> PendingEvent:
    return PendingEvent(kind, {"text": _as_text(text)})


def _warning_event(text: Any) -> PendingEvent:
    return PendingEvent("log", {"stream": "agent", "text": _as_text(text)})


def _tool_call_event(id: Any, name: Any, input: Any) -> PendingEvent:
    return PendingEvent(
        "tool_call", {"id": _as_text(id)[:256], "name": _as_text(name)[:256], "input": dict(input)}
    )


def _tool_result_event(id: Any, output: Any, failed: Any) -> PendingEvent:
    return PendingEvent(
        "tool_result", {"id": _as_text(id)[:256], "output": _as_text(output), "is_error": bool(failed)}
    )


def _as_text(content: Any, blocks: bool = True) -> str:
    match content:
        case None:
            return ""
        case str(text) | {"type": "text", "text": str(text)}:
            return text
        case {"type": "image"}:
            return "[image]"
        case list() if blocks:
            return "\n".join(_as_text(each, blocks=False) for each in content[:_MAX_BLOCKS])
    return json.dumps(content, ensure_ascii=False)


def _token_usage(*counts: Any, cost: Any = 0) -> TokenUsage:
    input, output, reasoning, read, written = (int(_bounded_number(each)) for each in (*counts, 0)[:5])
    return TokenUsage(input, output, reasoning, read, written, _bounded_number(cost))


def _bounded_number(value: Any) -> float:
    return float(value) if isinstance(value, int | float) and 0 <= value < 1e12 else 0
