"""This API's webhook payloads."""

import hmac

from pydantic_core import from_json, to_json

from sandlot.api.common.schemas import Schema
from sandlot.api.vendors.sandbox0.formats import Json, format_id, format_time, team_id_for
from sandlot.core.webhooks.service import Message, register_format
from sandlot.model.events import Event
from sandlot.model.webhooks import SandboxBinding, Webhook, WebhookUpdate

FORMAT = "sandbox0"

_ATTEMPTS = 4
_PUBLISH_PORT = 49983
_KILLED_EVENTS = ("sandbox.deleted", "sandbox.purge", "sandbox.detached", "sandbox.failed")


class WebhookBody(Schema):
    url: str
    secret: str = ""
    watch_dir: str = ""

    def to_update(self) -> WebhookUpdate:
        types = ("sandbox.*", "program.*", "file.changed")
        return WebhookUpdate(self.url, self.secret, types=types, max_attempts=_ATTEMPTS)

    def binding(self) -> SandboxBinding:
        return SandboxBinding(self.watch_dir, _PUBLISH_PORT)


def _translate_event(event: Event, sandbox_id: str) -> tuple[str, Json] | None:
    data = event.data
    if event.type in _KILLED_EVENTS or (event.type == "sandbox.stopped" and data["reason"] == "completed"):
        return "sandbox.killed", {"signal": "SIGKILL", "reason": data["reason"]}
    if event.type.startswith("program."):
        kind = "repl" if data["repl"] else "cmd"
        process = {"process_id": data["program_id"], "process_type": kind, "pid": data["pid"]}
        if event.type == "program.started":
            return "process.started", process
        return "process.crashed" if data["exit_code"] else "process.exited", process | {
            "exit_code": data["exit_code"],
            "duration_ms": data["duration_ms"],
            "stdout_preview": data.get("stdout", ""),
            "stderr_preview": data.get("stderr", ""),
        }
    match event.type:
        case "sandbox.started":
            return "sandbox.ready", {"sandbox_id": sandbox_id, "http_port": _PUBLISH_PORT}
        case "sandbox.paused" | "sandbox.stopped":
            return "sandbox.paused", {"resource_usage": {}}
        case "sandbox.resumed":
            return "sandbox.resumed", {"resumed": True}
        case "sandbox.published":
            return "agent.event", {}
        case "file.changed":
            return "file.modified", {"event_type": data["change"], "path": data["path"]}
    return None


def build_message(hook: Webhook, event: Event, secret: str, now: float) -> Message | None:
    assert event.sandbox_id
    sandbox_id = format_id(event.sandbox_id)
    if not (translated := _translate_event(event, sandbox_id)):
        return None
    body = to_json(
        {
            "event_id": f"{hook.id}-{event.id}",
            "event_type": translated[0],
            "timestamp": format_time(event.at),
            "sandbox_id": sandbox_id,
            "team_id": team_id_for(event.owner),
            "payload": translated[1],
        }
        | from_json(event.data.get("json", "{}"))  # a published event has its own id and payload
    )
    headers = {"content-type": "application/json"}
    if secret:
        headers["x-sandbox0-signature"] = hmac.digest(secret.encode(), body, "sha256").hex()
    return Message(headers, body)


register_format(FORMAT, build_message)
