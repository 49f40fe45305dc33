"""Seeing: a sandbox's logs and figures, and a tenant's usage."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from datetime import datetime

from sandlot.sdk.schemas import Owner, Schema, parse
from sandlot.sdk.sync_and_async import M, Resource, Stream, sync_or_async


class LogLine(Schema):
    command_id: str
    source: str  # stdout or stderr
    text: str
    skipped_bytes: int


class LogTail(Schema):
    lines: list[LogLine]
    truncated: bool  # there is earlier output


class Sample(Schema):
    at: datetime
    cpu_percent: float
    cpu_seconds: float
    memory_bytes: int
    cache_bytes: int
    tasks: int
    disk_bytes: int
    received_bytes: int
    sent_bytes: int
    received_bytes_per_second: float
    sent_bytes_per_second: float


class Ceilings(Schema):
    cpu: float
    memory_bytes: int
    disk_bytes: int
    tasks: int | None  # None on Kubernetes


class Metrics(Schema):
    state: str
    limits: Ceilings
    current: Sample
    samples: list[Sample]


class QuotaCheck(Schema):
    resource: str
    status: str
    used: float
    limit: float | None
    remaining: float | None


class NextStep(Schema):
    reason: str
    message: str


class Usage(Schema):
    owner: Owner
    status: str
    sandboxes: dict[str, int]
    by_external_user: dict[str, int]
    by_external_project: dict[str, int]
    cpu: float
    memory_mb: int
    checks: list[QuotaCheck]
    next_steps: list[NextStep]


class Pool(Schema):
    template: str
    size: int
    ready: int
    hits: int
    misses: int
    error: str | None  # why it is not filling


class Logs(Resource[M]):
    """The output of a sandbox's commands, by lines."""

    @sync_or_async
    async def tail(self, lines: int = 100) -> LogTail:
        return await self._http.call(LogTail, "GET", self._path, params={"tail": lines})

    def follow(self, lines: int = 100) -> Stream[M, LogLine]:
        """The last `lines`, and then new ones until the sandbox stops."""

        async def new_lines() -> AsyncGenerator[LogLine | None]:
            events = self._http.events("GET", self._path, params={"tail": lines, "follow": True})
            async with aclosing(events):
                async for message in events:
                    if not message or message.event == "line":
                        yield parse(LogLine, message.data) if message else None

        return Stream(self._http, new_lines())
