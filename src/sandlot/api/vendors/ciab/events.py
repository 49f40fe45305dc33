"""The event streams, which merge the event log with agent events.

An event id holds the position in both sources, so a client that reconnects misses nothing, however the two
were interleaved.
"""

import re
from collections.abc import AsyncGenerator, Iterator
from contextlib import aclosing, suppress
from dataclasses import dataclass, field
from uuid import UUID

from fastapi import Request
from pydantic_core import to_json

from sandlot.api.common.callers import authenticate
from sandlot.api.common.streams import SSE_COMMENT, StreamedResponse
from sandlot.api.vendors.ciab.event_feed import AgentEntry, Entry, EventFeed
from sandlot.api.vendors.ciab.formats import STATES, Json, format_time, render_error
from sandlot.core.service import Core
from sandlot.model.chats import EDIT_TOOLS, QUESTION_TOOL
from sandlot.model.errors import Invalid, NotFound, SandlotError
from sandlot.model.events import Event
from sandlot.model.identity import Caller
from sandlot.model.sandbox import Sandbox, State
from sandlot.model.tasks import TaskPhase, TaskState

MAX_REPLAY = 500

_KEEPALIVE_INTERVAL = 15  # seconds
_ID = re.compile(r"\d{1,19}(-\d{1,19}){4}", re.ASCII)
_TRANSITIONS = "created attached starting started resumed paused stopped failed deleting detached"
_TYPES = ("provisioning.*", *(f"sandbox.{move}" for move in _TRANSITIONS.split()))
_STEPS = {"credentials": "inject_credentials", "clone": "clone_repositories", "script": "run_scripts"}

_VendorEvent = tuple[str, Json]


def sse_text(line: str, event: str = "") -> bytes:
    """Format an event with plain text data. A raw carriage return would start a new SSE field."""
    head = f"event: {event}\n" if event else ""
    return (head + "".join(f"data: {part}\n" for part in line.split("\r")) + "\n").encode()


def stream(
    core: Core, caller: Caller, request: Request, sandbox: Sandbox, after: str, chat: UUID | None = None
) -> StreamedResponse:
    after = request.headers.get("last-event-id") or after or "0-0-0-0-0"
    if not _ID.fullmatch(after):
        raise Invalid("last_event_id must be the id of an event of this stream.")
    numbers = tuple(map(int, after.split("-")))
    translator = _EventTranslator(sandbox, numbers[:2], numbers[2:])

    async def translate(batch: list[Entry]) -> list[bytes]:
        if any(isinstance(entry, Event) and entry.state is State.FAILED for entry in batch):
            with suppress(NotFound):  # the sandbox record has the failure reason
                translator.sandbox = await core.sandboxes.get(caller, sandbox.id)
        return translator.translate(batch)

    async def frames() -> AsyncGenerator[bytes]:
        async with aclosing(
            EventFeed(core, caller, sandbox, _TYPES, chat).follow(MAX_REPLAY, _KEEPALIVE_INTERVAL)
        ) as batches:
            yield b"".join((await translate(await anext(batches)))[-MAX_REPLAY:]) or SSE_COMMENT
            try:
                while not translator.ended:
                    batch = await anext(batches)
                    await authenticate(core, request)  # end the stream if the key is no longer valid
                    yield b"".join(await translate(batch)) if batch else b": keepalive\n\n"
            except SandlotError as error:
                yield translator.frame("error", render_error(error)["error"], None, core.now())

    return StreamedResponse(frames(), "text/event-stream", {"X-Accel-Buffering": "no"})


@dataclass(slots=True)
class _EventTranslator:
    sandbox: Sandbox
    log_position: tuple[int, ...]  # last log frame sent: (event id, frame index)
    agent_position: tuple[int, ...]  # last agent frame sent: (turn id, event number, frame index)
    state: State | None = None
    provisioning: bool = False
    failure: Json | None = None
    pending_tools: dict[str, str] = field(default_factory=dict)  # tool names by pending request id

    @property
    def ended(self) -> bool:
        return self.state in (State.DELETING, State.DETACHED)

    def translate(self, entries: list[Entry]) -> list[bytes]:
        frames = []
        for entry in entries:
            if isinstance(entry, Event):
                for part, vendor_event in enumerate(self._translate_log_event(entry)):
                    if (entry.id, part) > self.log_position:
                        self.log_position = entry.id, part
                        frames.append(self.frame(*vendor_event, entry.data.get("chat_id"), entry.at))
            else:
                for part, vendor_event in enumerate(self._translate_agent_event(entry)):
                    if (mark := (entry.turn.id, entry.event.number, part)) > self.agent_position:
                        self.agent_position = mark
                        frames.append(self.frame(*vendor_event, entry.turn.data["chat_id"], entry.event.at))
        return frames

    def frame(self, type: str, data: Json, session: str | None, at: float) -> bytes:
        id = "-".join(map(str, self.log_position + self.agent_position))
        event = {"id": id, "sandbox_id": self.sandbox.id, "session_id": session, "event_type": type}
        text = to_json(event | {"data": data, "timestamp": format_time(at)})
        return b"id: %s\nevent: %s\ndata: %s\n\n" % (id.encode(), type.encode(), text)

    def _translate_log_event(self, event: Event) -> Iterator[_VendorEvent]:
        data = event.data
        match event.type:
            case "sandbox.created" | "sandbox.attached":
                self.provisioning = True
                yield "provisioning_step", {"step": "validate", "detail": "The request is accepted"}
                yield "provisioning_step", {"step": "create_sandbox", "detail": "Creating the sandbox"}
            case "provisioning.step":
                yield "provisioning_step", {"step": _STEPS[data["step"]], "detail": data["detail"]}
            case "provisioning.failed":
                self.failure = {"error": data["message"], "step": _STEPS[data["step"]]}
            case "chat.created":
                yield "session_created", {"session_id": data["chat_id"]}
            case "chat.queued" | "chat.withdrawn" | "chat.turn" | "chat.failed":
                queue = [{"id": id} for id in data["queue"]]
                yield "queue_updated", {"queue": queue, "queue_length": len(queue)}
                if "error" in data:
                    yield "session_failed", {"session_id": data["chat_id"], "error": data["error"]}
        if event.state:
            yield from self._translate_transition(event.state, data["reason"])

    def _translate_transition(self, state: State, reason: str) -> Iterator[_VendorEvent]:
        before, self.state = self.state, state
        if before:
            yield "sandbox_state_changed", {"from": STATES[before], "to": STATES[state]}
        if state is State.FAILED:
            why = self.sandbox.diagnostic
            error = why.message if why and why.reason == reason else reason
            if self.provisioning or reason == "publish_failed":
                yield "provisioning_failed", self.failure or {"error": error, "step": "create_sandbox"}
            else:
                yield "error", {"code": reason, "message": error}
        elif state is State.RUNNING and self.provisioning:
            yield "provisioning_complete", {"sandbox_id": self.sandbox.id}
        self.provisioning &= state is State.CREATING

    def _translate_agent_event(self, agent_entry: AgentEntry) -> Iterator[_VendorEvent]:
        data, task, session = (
            agent_entry.event.data,
            agent_entry.task,
            {"session_id": agent_entry.turn.data["chat_id"]},
        )
        match agent_entry.event.type:
            case "phase" if data["phase"] == TaskPhase.INSTALL:
                yield "log_line", {"line": f"Installing {task.agent}", "stream": "stderr"}
            case "phase" if data["phase"] == TaskPhase.AGENT:
                yield "connected", session
            case "text" | "thinking" as kind:
                yield f"{kind}_delta", data
            case "tool_call":
                yield "tool_use_start", data
                yield "tool_use_complete", {"id": data["id"]}
            case "tool_result":
                yield "tool_result", tool_result(data)
            case "log":
                yield "log_line", {"line": data["text"], "stream": data["stream"]}
            case "truncated":
                yield "log_line", {"line": "The agent wrote too much to show the rest", "stream": "stderr"}
            case "permission_request" if agent_entry.approvals.needed_for(data["name"]):
                yield self._translate_permission_request(data["id"], data["name"], data["input"])
            case "permission_response" if tool := self.pending_tools.pop(data["id"], None):
                answer = {"request_id": data["id"], "tool_name": tool, "approved": data["allow"]}
                yield "permission_response", answer
            case "done" if task.state is TaskState.FAILED:
                yield "result_error", {"error_type": task.failure, "message": task.error}
                yield "session_failed", session | {"error": task.error}
            case "done":
                yield "text_complete", {"text": task.message}
                yield "session_completed", session | {"interrupted": task.state is TaskState.CANCELLED}

    def _translate_permission_request(self, id: str, tool: str, input: Json) -> _VendorEvent:
        if tool == QUESTION_TOOL:
            return "user_input_request", {"request_id": id, "questions": input.get("questions", [])}
        self.pending_tools[id] = tool
        risk = "high" if tool == "Bash" else "medium" if tool in EDIT_TOOLS else "low"
        return "permission_request", {
            "request_id": id,
            "tool_name": tool,
            "tool_input": input,
            "risk_level": risk,
        }


def tool_result(data: Json) -> Json:
    return {"tool_use_id": data["id"], "content": data["output"], "is_error": data["is_error"]}
