"""Converts a coding agent's output into events and a result.

The output is untrusted, so all sizes are limited.
"""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import astuple, dataclass, field, replace
from itertools import islice
from typing import Any

from sandlot.core.coding_agents.output_parsers import ParsedItem, PendingEvent, Session, TurnEnded, Usage
from sandlot.core.coding_agents.providers import Provider
from sandlot.model.guest import Chunk, OutputStream
from sandlot.model.tasks import Task, TokenUsage

MAX_LINE = 4 << 20
MAX_TEXT = 32_000  # characters of one string
MAX_EVENT = 256 << 10
MAX_EVENT_BYTES = 16 << 20  # of one task
MAX_LINES = 1_000_000
MAX_OUTPUT = 512 << 20

_MAX_ERROR = 2000
_MAX_DEPTH = 16
_MAX_VALUES = 20_000  # the values of one event
_MAX_ITEMS_PER_LINE = 256  # of one line
_LINE_BATCH = re.compile(rb"(?:[^\n]*\n){1,100}|[^\n]+")
_MAX_PENDING_PERMISSIONS = 64
_EVENT_OVERHEAD = 200  # bytes that an event takes besides its data
_SESSION = re.compile(r"[A-Za-z0-9][\w-]{0,127}", re.ASCII)
_PARSE_ERRORS = ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RuntimeError


def add_tokens(first: TokenUsage, second: TokenUsage, sign: int = 1) -> TokenUsage:
    return TokenUsage(*(max(a + sign * b, 0) for a, b in zip(astuple(first), astuple(second), strict=True)))


def split_chunk(chunk: Chunk) -> Iterator[Chunk]:
    """Split a chunk into pieces of up to 100 lines. Parsing thousands at once would block other requests."""
    for found in _LINE_BATCH.finditer(chunk.data):
        yield Chunk(chunk.offset + found.start(), chunk.source, found[0])


@dataclass(slots=True)
class _LineSplitter:
    """Splits one stream into lines. Everything before the offset `start` has been returned."""

    start: int
    partial_line: bytearray = field(default_factory=bytearray)

    def feed(self, chunk: Chunk) -> Iterator[bytes]:
        offset = max(chunk.offset, self.start)
        *whole, rest = chunk.data[offset - chunk.offset :].split(b"\n")
        for part in whole:
            self.start = offset = offset + len(part) + 1
            self.partial_line += part
            yield self.flush()
        self.partial_line += rest
        del self.partial_line[MAX_LINE + 1 :]

    def flush(self) -> bytes:
        line, self.partial_line = bytes(self.partial_line), bytearray()
        return line

    def skip_to(self, offset: int) -> None:
        if not self.partial_line:
            self.start = max(self.start, offset)


class Transcript:
    """Parses a task's output.

    A new Transcript can resume from any task that this one returns, with no event lost or repeated.
    """

    def __init__(self, provider: Provider, task: Task, secrets: Iterable[str] = ()) -> None:
        self._parse = provider.parse
        self._secrets = sorted(filter(None, secrets), key=len, reverse=True)
        self._streams = {"stdout": _LineSplitter(task.read[0]), "stderr": _LineSplitter(task.read[1])}
        self._end = min(task.read)
        self._lines = 0
        self.log_tail = ""  # the tail of the non-JSON output, which may explain a failure

    @property
    def over_limit(self) -> bool:
        return self._lines > MAX_LINES or self._end > MAX_OUTPUT

    def feed(self, task: Task, chunk: Chunk, now: float) -> tuple[Task, list[PendingEvent]]:
        items: list[ParsedItem] = []
        if chunk.offset > self._end:  # the sandbox dropped output while the server was down
            task = replace(task, truncated=True)
        self._end = chunk.end
        name = "stderr" if chunk.source is OutputStream.STDERR else "stdout"
        for line in self._streams[name].feed(chunk):
            items += self._parse_line(name, line)
        return self._apply(task, items, now)

    def finish(self, task: Task, now: float) -> tuple[Task, list[PendingEvent]]:
        """Parse any final lines that have no newline."""
        items = [
            item for name, lines in self._streams.items() for item in self._parse_line(name, lines.flush())
        ]
        return self._apply(task, items, now)

    def sanitize(self, text: str, maximum: int = MAX_TEXT) -> str:
        text = text[: 4 * MAX_TEXT]
        for secret in self._secrets:
            text = text.replace(secret, "***")
        text = text if len(text) <= maximum else text[: maximum - 1] + "…"
        return text.encode(errors="replace").decode()  # JSON can contain an unpaired surrogate

    def _parse_line(self, stream: str, line: bytes) -> list[ParsedItem]:
        self._lines += 1
        if len(line) > MAX_LINE:
            return [PendingEvent("log", {"stream": stream, "text": f"[a line of over {MAX_LINE >> 20} MiB]"})]
        if not (text := line.decode(errors="replace").rstrip()):
            return []
        if stream == "stdout" and text.startswith("{"):
            with suppress(*_PARSE_ERRORS):
                return list(islice(self._parse(json.loads(text)), _MAX_ITEMS_PER_LINE))
        self.log_tail = f"{self.log_tail}\n{self.sanitize(text, _MAX_ERROR)}"[-_MAX_ERROR:].lstrip()
        return [PendingEvent("log", {"stream": stream, "text": text})]

    def _apply(self, task: Task, items: list[ParsedItem], now: float) -> tuple[Task, list[PendingEvent]]:
        events = []
        for item in items:
            match item:
                case Session(str(id)) if _SESSION.fullmatch(id):
                    task = replace(task, session=id)
                case Usage(tokens, running_total):
                    added, since = add_tokens(task.tokens, tokens), add_tokens(tokens, task.spent, -1)
                    totals = {"": added, "all": since, "cost": replace(added, cost_usd=since.cost_usd)}
                    task = replace(task, tokens=totals[running_total])
                case TurnEnded(message, error):
                    task = replace(task, answered=True, error=error and self.sanitize(error, _MAX_ERROR))
                    task = replace(task, message=self.sanitize(message)) if message else task
                case PendingEvent(type) if type != "log" or task.event_bytes <= MAX_EVENT_BYTES:
                    task, kept = self._accept_event(task, item, now)
                    events += kept
        for lines in self._streams.values():
            lines.skip_to(self._end)
        return replace(task, read=(self._streams["stdout"].start, self._streams["stderr"].start)), events

    def _accept_event(self, task: Task, pending: PendingEvent, now: float) -> tuple[Task, list[PendingEvent]]:
        too_large = pending.data | {"input": {"…": "too large to keep"}}
        too_many_values = "input" in pending.data and any(
            islice(_walk_values(pending.data), _MAX_VALUES, None)
        )
        data = self._truncate_value(too_large if too_many_values else pending.data, _MAX_DEPTH)
        if "input" in data and len(json.dumps(data)) > MAX_EVENT:
            data = self._truncate_value(too_large, _MAX_DEPTH)
        if pending.type == "text":
            task = replace(task, message=self.sanitize(task.message + data["text"]))
        elif pending.type == "tool_call":
            task = replace(task, message="")
        elif pending.type == "permission_request":
            if len(task.waiting) >= _MAX_PENDING_PERMISSIONS:
                return replace(task, truncated=True), []
            task = replace(task, waiting=task.waiting | {data["id"]: now})
        if task.event_bytes > MAX_EVENT_BYTES:
            return task, []
        task = replace(task, event_bytes=task.event_bytes + len(json.dumps(data)) + _EVENT_OVERHEAD)
        if task.event_bytes > MAX_EVENT_BYTES:
            return replace(task, truncated=True), [PendingEvent("truncated", {})]
        return task, [PendingEvent(pending.type, data)]

    def _truncate_value(self, value: Any, depth: int) -> Any:
        match value:
            case str():
                return self.sanitize(value)
            case dict() if depth:
                return {
                    self.sanitize(key, 256): self._truncate_value(item, depth - 1)
                    for key, item in value.items()
                }
            case list() if depth:
                return [self._truncate_value(item, depth - 1) for item in value]
            case int() | float() if abs(value) < 2**63:
                return value
        return None


def _walk_values(value: Any, depth: int = _MAX_DEPTH) -> Iterator[bool]:
    """Yield once for the value, and once for each value nested in it."""
    yield True
    if depth and isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _walk_values(item, depth - 1)
