"""Converts task results and events to this API's format."""

from collections.abc import Iterator

from sandlot.api.vendors.sandboxd import webapp
from sandlot.api.vendors.sandboxd.formats import Json, format_id, format_time, omit_empty
from sandlot.model.tasks import Failure, Task, TaskEvent, TaskPhase

PHASES = {
    TaskPhase.STARTING: "starting",
    TaskPhase.INSTALL: "starting",
    TaskPhase.CHECKPOINT: "checkpoint",
    TaskPhase.AGENT: "agent_running",
    TaskPhase.CHECK: "build_check",
    TaskPhase.PUSH: "health_check",
}
_REASONS = {Failure.INSTALL_FAILED: Failure.AGENT_ERROR, Failure.CHECKPOINT_FAILED: Failure.INTERNAL}


def result(task: Task) -> Json:
    shown = {"id": task.id, "sandbox_id": format_id(task.sandbox_id), "status": task.state}
    if task.ended_at is None:
        return shown
    tokens, built = task.tokens, bool(task.check and task.check.ok)
    output, preview = webapp.parse_build_output(task.check.output if task.check else "")
    counts = "input", "output", "reasoning", "cache_read", "cache_write", "total"
    return {
        **shown,
        "files_changed": task.files_changed or (),
        "build_ok": built,
        "duration_ms": round(1000 * (task.ended_at - task.created_at)),
        "tokens": {name: getattr(tokens, name) for name in counts} | {"cost": tokens.cost_usd},
        "created_at": format_time(task.created_at),
        "started_at": format_time(task.started_at or task.created_at),
        "finished_at": format_time(task.ended_at),
        **omit_empty(
            failure_reason=task.failure and _REASONS.get(task.failure, task.failure),
            error_message=task.error,
            agent_message_final=task.message,
            build_error_message=not built and output,
            preview_status_after=preview,
            checkpoint_id=task.checkpoint,
        ),
    }


class EventTranslator:
    """Translates task events. Pass every event from the start; each produces zero to two events."""

    def __init__(self) -> None:
        self._phase = ""
        self._tool_call: Json = {}

    def translate(self, task: Task, event: TaskEvent) -> Iterator[tuple[str, Json]]:
        data = event.data
        match event.type:
            case "phase":
                yield from self._enter_phase(PHASES[TaskPhase(data["phase"])])
            case "text":
                yield "message", {"role": "agent", "text": data["text"]}
            case "tool_call":
                self._tool_call = data
            case "tool_result":  # opencode reports it right after its call
                asked = self._tool_call.get("input")
                path = asked.get("filePath") or asked.get("path") if isinstance(asked, dict) else None
                status = "error" if data["is_error"] else "completed"
                yield "tool", {"name": self._tool_call.get("name", ""), "status": status, "path": path or ""}
            case "check":
                output, _ = webapp.parse_build_output(data["output"])
                yield "build", {"build_ok": data["ok"], "build_error_message": "" if data["ok"] else output}
                yield from self._enter_phase("health_check")
            case "done":
                if task.failure is Failure.AGENT_ERROR:
                    yield "message", {"role": "agent_error", "text": task.error}
                yield "done", result(task)

    def _enter_phase(self, phase: str) -> Iterator[tuple[str, Json]]:
        if phase != self._phase:
            self._phase = phase
            yield "status", {"phase": phase}
