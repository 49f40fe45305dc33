"""Turning an agent's output into events and a result. Nothing in it is believed, and all is bounded."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import astuple, dataclass, field, replace
from itertools import islice
from typing import Any

from sandlot.core.agents.dialects import Answered, Fact, Said, Session, Usage
from sandlot.core.agents.providers import Provider
from sandlot.model.guest import Chunk, Source
from sandlot.model.tasks import Task, Tokens

MAX_LINE = 4 << 20
MAX_TEXT = 32_000  # characters of one string
MAX_EVENT = 256 << 10
MAX_EVENT_BYTES = 16 << 20  # of one task
MAX_LINES = 1_000_000
MAX_OUTPUT = 512 << 20

_MAX_ERROR = 2000
_MAX_DEPTH = 16
_MAX_PARTS = 20_000  # the values of one event
_MAX_FACTS = 256  # of one line
_FEW_LINES = re.compile(rb"(?:[^\n]*\n){1,100}|[^\n]+")
_MAX_WAITING = 64
_OVERHEAD = 200  # bytes that an event takes besides its data
_SESSION = re.compile(r"[A-Za-z0-9][\w-]{0,127}", re.ASCII)
_UNEXPECTED = ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RuntimeError


def add(first: Tokens, second: Tokens, sign: int = 1) -> Tokens:
    return Tokens(*(max(a + sign * b, 0) for a, b in zip(astuple(first), astuple(second), strict=True)))


def portions(chunk: Chunk) -> Iterator[Chunk]:
    """Of a few lines each. Reading thousands at once would hold up every other request."""
    for found in _FEW_LINES.finditer(chunk.data):
        yield Chunk(chunk.offset + found.start(), chunk.source, found[0])


@dataclass(slots=True)
class _Lines:
    """One stream, cut into lines. All of it before the offset `start` has been given out."""

    start: int
    begun: bytearray = field(default_factory=bytearray)

    def feed(self, chunk: Chunk) -> Iterator[bytes]:
        offset = max(chunk.offset, self.start)
        *whole, rest = chunk.data[offset - chunk.offset :].split(b"\n")
        for part in whole:
            self.start = offset = offset + len(part) + 1
            self.begun += part
            yield self.flush()
        self.begun += rest
        del self.begun[MAX_LINE + 1 :]

    def flush(self) -> bytes:
        line, self.begun = bytes(self.begun), bytearray()
        return line

    def pass_to(self, offset: int) -> None:
        if not self.begun:
            self.start = max(self.start, offset)


class Transcript:
    """From any task that it returns a new transcript can go on, with no event lost or repeated."""

    def __init__(self, provider: Provider, task: Task, secrets: Iterable[str] = ()) -> None:
        self._parse = provider.parse
        self._secrets = sorted(filter(None, secrets), key=len, reverse=True)
        self._streams = {"stdout": _Lines(task.read[0]), "stderr": _Lines(task.read[1])}
        self._end = min(task.read)
        self._lines = 0
        self.last_words = ""  # the end of what was not JSON, which may say why it failed

    @property
    def flooded(self) -> bool:
        return self._lines > MAX_LINES or self._end > MAX_OUTPUT

    def feed(self, task: Task, chunk: Chunk, now: float) -> tuple[Task, list[Said]]:
        facts: list[Fact] = []
        if chunk.offset > self._end:  # more was written while the server was away than a sandbox keeps
            task = replace(task, truncated=True)
        self._end = chunk.end
        name = "stderr" if chunk.source is Source.STDERR else "stdout"
        for line in self._streams[name].feed(chunk):
            facts += self._read(name, line)
        return self._apply(task, facts, now)

    def finish(self, task: Task, now: float) -> tuple[Task, list[Said]]:
        """For the lines that have no newline."""
        facts = [fact for name, lines in self._streams.items() for fact in self._read(name, lines.flush())]
        return self._apply(task, facts, now)

    def clean(self, text: str, most: int = MAX_TEXT) -> str:
        text = text[: 4 * MAX_TEXT]
        for secret in self._secrets:
            text = text.replace(secret, "***")
        text = text if len(text) <= most else text[: most - 1] + "…"
        return text.encode(errors="replace").decode()  # JSON can spell half of a surrogate pair

    def _read(self, stream: str, line: bytes) -> list[Fact]:
        self._lines += 1
        if len(line) > MAX_LINE:
            return [Said("log", {"stream": stream, "text": f"[a line of over {MAX_LINE >> 20} MiB]"})]
        if not (text := line.decode(errors="replace").rstrip()):
            return []
        if stream == "stdout" and text.startswith("{"):
            with suppress(*_UNEXPECTED):
                return list(islice(self._parse(json.loads(text)), _MAX_FACTS))
        self.last_words = f"{self.last_words}\n{self.clean(text, _MAX_ERROR)}"[-_MAX_ERROR:].lstrip()
        return [Said("log", {"stream": stream, "text": text})]

    def _apply(self, task: Task, facts: list[Fact], now: float) -> tuple[Task, list[Said]]:
        events = []
        for fact in facts:
            match fact:
                case Session(str(id)) if _SESSION.fullmatch(id):
                    task = replace(task, session=id)
                case Usage(tokens, running_total):
                    added, since = add(task.tokens, tokens), add(tokens, task.spent, -1)
                    totals = {"": added, "all": since, "cost": replace(added, cost_usd=since.cost_usd)}
                    task = replace(task, tokens=totals[running_total])
                case Answered(message, error):
                    task = replace(task, answered=True, error=error and self.clean(error, _MAX_ERROR))
                    task = replace(task, message=self.clean(message)) if message else task
                case Said(type) if type != "log" or task.event_bytes <= MAX_EVENT_BYTES:
                    task, kept = self._keep(task, fact, now)
                    events += kept
        for lines in self._streams.values():
            lines.pass_to(self._end)
        return replace(task, read=(self._streams["stdout"].start, self._streams["stderr"].start)), events

    def _keep(self, task: Task, said: Said, now: float) -> tuple[Task, list[Said]]:
        too_large = said.data | {"input": {"…": "too large to keep"}}
        crowded = "input" in said.data and any(islice(_parts(said.data), _MAX_PARTS, None))
        data = self._bounded(too_large if crowded else said.data, _MAX_DEPTH)
        if "input" in data and len(json.dumps(data)) > MAX_EVENT:
            data = self._bounded(too_large, _MAX_DEPTH)
        if said.type == "text":
            task = replace(task, message=self.clean(task.message + data["text"]))
        elif said.type == "tool_call":
            task = replace(task, message="")
        elif said.type == "permission_request":
            if len(task.waiting) >= _MAX_WAITING:
                return replace(task, truncated=True), []
            task = replace(task, waiting=task.waiting | {data["id"]: now})
        if task.event_bytes > MAX_EVENT_BYTES:
            return task, []
        task = replace(task, event_bytes=task.event_bytes + len(json.dumps(data)) + _OVERHEAD)
        if task.event_bytes > MAX_EVENT_BYTES:
            return replace(task, truncated=True), [Said("truncated", {})]
        return task, [Said(said.type, data)]

    def _bounded(self, value: Any, depth: int) -> Any:
        match value:
            case str():
                return self.clean(value)
            case dict() if depth:
                return {self.clean(key, 256): self._bounded(each, depth - 1) for key, each in value.items()}
            case list() if depth:
                return [self._bounded(each, depth - 1) for each in value]
            case int() | float() if abs(value) < 2**63:
                return value
        return None


def _parts(value: Any, depth: int = _MAX_DEPTH) -> Iterator[bool]:
    """One for it, and for each value within it."""
    yield True
    if depth and isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _parts(each, depth - 1)
