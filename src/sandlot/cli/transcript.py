"""Shows a task's events: the agent's text on stdout, and its actions on stderr."""

import json
import select
import sys
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TextIO

from sandlot.cli import printing, stdio
from sandlot.sdk.errors import Conflict

if TYPE_CHECKING:
    from sandlot import Sync, Task, TaskEvent, TaskInfo

_MAX_LINES = 5  # of a tool's output
_MAX_COLUMNS = 200
_PHASES = {"install": "installing the agent", "checkpoint": "committing a checkpoint"}
_SUMMARY_KEYS = ("command", "cmd", "file_path", "filePath", "path", "pattern", "url")  # of a tool's input


def follow(task: "Task[Sync]", sandbox: str, *, as_json: bool, verbose: bool) -> int:
    """Show the task until it ends, and return the exit code."""
    transcript = _Transcript(task, sandbox, verbose)
    with task.events() as events:
        for event in events:
            if as_json:
                printing.json_line(event)
            else:
                transcript.add(event)
    info = task.info
    return int(info.state != "succeeded" or any(each and not each.ok for each in (info.check, info.push)))


class _Transcript:
    def __init__(self, task: "Task[Sync]", sandbox: str, verbose: bool) -> None:
        self._task, self._sandbox, self._verbose = task, sandbox, verbose
        self._unfinished_stream: TextIO | None = None  # the stream whose last line has no end yet

    def add(self, event: "TaskEvent") -> None:
        data = event.data
        match event.type:
            case "text":
                self._append(data["text"], sys.stdout)
            case "thinking" if self._verbose:
                self._append(data["text"], sys.stderr)
            case "log" if self._verbose or data["stream"] == "agent":
                self._print_status(data["text"])
            case "phase" if data["phase"] in _PHASES:
                self._print_status(f"sandlot: {_PHASES[data['phase']]}")
            case "tool_call":
                self._print_status(self._truncate(f"> {data['name']} {_summarize_input(data['input'])}"))
            case "tool_result":
                self._print_tool_output(data["output"], "!" if data["is_error"] else "|")
            case "permission_request":
                self._prompt_permission(data)
            case "check" | "push":
                self._print_status(f"sandlot: the {event.type} {'succeeded' if data['ok'] else 'failed'}")
                if self._verbose or not data["ok"]:
                    self._print_status(data["output"].rstrip())
            case "truncated":
                self._print_status("sandlot: the agent wrote too much, and the rest is not shown")
            case "done":
                self._print_status(_summary(self._task.info))

    def _append(self, text: str, stream: TextIO) -> None:
        if self._unfinished_stream is not stream:
            self._end_line()
        if text:
            printing.text(text, stream)
            self._unfinished_stream = None if text.endswith("\n") else stream

    def _end_line(self) -> None:
        if self._unfinished_stream:
            printing.text("\n", self._unfinished_stream)
            self._unfinished_stream = None

    def _print_status(self, text: str) -> None:
        self._end_line()
        if text:
            printing.text(f"{text}\n", sys.stderr)

    def _truncate(self, line: str) -> str:
        return line if self._verbose or len(line) <= _MAX_COLUMNS else f"{line[:_MAX_COLUMNS]}..."

    def _print_tool_output(self, output: str, mark: str) -> None:
        lines = output.splitlines()
        if not self._verbose and len(lines) > _MAX_LINES + 1:
            lines[_MAX_LINES:] = [f"... {len(lines) - _MAX_LINES} more lines"]
        self._print_status("\n".join(f"  {mark} {self._truncate(line)}" for line in lines))

    def _prompt_permission(self, request: dict[str, Any]) -> None:
        """Ask the user. The tool's whole input is shown, because that is what they approve."""
        id = request["id"]
        if id not in self._task.reload().waiting:
            return
        asked = json.dumps(request["input"], ensure_ascii=False)
        self._print_status(printing.format_value(f"sandlot: the agent asks for {request['name']} {asked}"))
        if not (stdio.has_input() and sys.stdin.isatty()):
            self._print_status(
                printing.format_value(
                    f"sandlot: answer with `sandlot agent allow {self._sandbox} {id}`, or `deny`"
                )
            )
            return
        self._append("Allow it? [y/N] ", sys.stderr)
        # Meanwhile the request may be answered elsewhere, time out or be cancelled.
        while sys.platform != "win32" and not select.select([sys.stdin], [], [], 0.5)[0]:
            if id not in self._task.reload().waiting:
                return
        answer, self._unfinished_stream = next(stdio.read_chunks(), b"").strip().lower(), None
        with suppress(Conflict):
            if answer in (b"y", b"yes"):
                self._task.allow(id)
            else:
                self._task.deny(id)


def _summarize_input(input: object) -> str:
    named = next(filter(None, map(input.get, _SUMMARY_KEYS)), None) if isinstance(input, dict) else None
    return printing.format_value(named or json.dumps(input, ensure_ascii=False))


def _summary(info: "TaskInfo") -> str:
    details = [f"{info.tokens.total} tokens"] * bool(info.tokens.total)
    if info.tokens.cost_usd:
        details.append(f"${info.tokens.cost_usd:.4f}")
    if changed := info.files_changed:
        more = f" and {len(changed) - _MAX_LINES} more" * (len(changed) > _MAX_LINES)
        details.append(f"changed {printing.format_value(changed[:_MAX_LINES])}{more}")
    headline = f"sandlot: {info.id} {info.state}" + f" ({'; '.join(details)})" * bool(details)
    return f"{headline}: {info.error}" if info.error and info.state == "failed" else headline
