"""Sandbox logs and metrics, and tenant usage."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from datetime import datetime

from sandlot.sdk.schemas import Owner, Schema, parse
from sandlot.sdk.sync_and_async import M, Resource, Stream, sync_or_async


class LogLine(Schema):
    """One line of a command's output.

    Attributes:
        command_id: The command that wrote it.
        source: `stdout` or `stderr`.
        text: The line.
        skipped_bytes: How many bytes before this line are no longer kept.
    """

    command_id: str
    source: str
    text: str
    skipped_bytes: int


class LogTail(Schema):
    """The last lines of a sandbox's output.

    Attributes:
        lines: The lines, oldest first.
        truncated: Whether there is earlier output.
    """

    lines: list[LogLine]
    truncated: bool


class Sample(Schema):
    """A sandbox's resource usage at one time.

    Attributes:
        at: When it was measured.
        cpu_percent: CPU use since the previous sample, from 0 to 100 percent of the sandbox's limit.
        cpu_seconds: CPU time since the last start.
        memory_bytes: Memory in use.
        cache_bytes: Reclaimable page cache.
        tasks: The number of processes and threads.
        disk_bytes: Disk space in use.
        received_bytes: Network bytes received since the last start.
        sent_bytes: Network bytes sent since the last start.
        received_bytes_per_second: The receive rate since the previous sample.
        sent_bytes_per_second: The send rate since the previous sample.
    """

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
    """A sandbox's resource limits.

    Attributes:
        cpu: The CPU limit, in cores.
        memory_bytes: The memory limit.
        disk_bytes: The disk size.
        tasks: The limit on processes and threads. None on Kubernetes.
    """

    cpu: float
    memory_bytes: int
    disk_bytes: int
    tasks: int | None


class Metrics(Schema):
    """A sandbox's current and recent resource usage.

    Attributes:
        state: The sandbox's state.
        limits: Its resource limits.
        current: Its usage now.
        samples: Its recent usage. By default the server keeps 15 minutes.
    """

    state: str
    limits: Ceilings
    current: Sample
    samples: list[Sample]


class QuotaCheck(Schema):
    """The usage of one resource against its quota.

    Attributes:
        resource: The resource's name.
        status: `ok`, `warning` (from 80%) or `exhausted`.
        used: The amount in use.
        limit: The quota, or None for no limit.
        remaining: The amount left, or None for no limit.
    """

    resource: str
    status: str
    used: float
    limit: float | None
    remaining: float | None


class NextStep(Schema):
    """Advice on something that needs attention.

    Attributes:
        reason: A machine-readable reason.
        message: A description for people.
    """

    reason: str
    message: str


class Usage(Schema):
    """A tenant's resource usage.

    Attributes:
        owner: The tenant.
        status: `ok`, `warning`, `exhausted` if a quota is full, or `unavailable` if a create would be refused
            for another reason.
        sandboxes: Sandbox counts by state.
        by_external_user: Sandbox counts by external user id.
        by_external_project: Sandbox counts by external project id.
        cpu: The total CPU limit of running and paused sandboxes, in cores.
        memory_mb: Their total memory limit, in MiB.
        checks: The usage of each quota.
        next_steps: What needs attention.
    """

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
    """A template's warm pool.

    Attributes:
        template: The template.
        size: The target number of warm sandboxes.
        ready: How many are ready now.
        hits: How many creates used a warm sandbox.
        misses: How many creates found none.
        error: Why the pool is not filling, or None.
    """

    template: str
    size: int
    ready: int
    hits: int
    misses: int
    error: str | None


class Logs(Resource[M]):
    """The output of a sandbox's commands, as lines."""

    @sync_or_async
    async def tail(self, lines: int = 100) -> LogTail:
        """Return the last lines of output.

        Args:
            lines: How many past lines to return, up to 10,000.
        """
        return await self._http.call(LogTail, "GET", self._path, params={"tail": lines})

    def follow(self, lines: int = 100) -> Stream[M, LogLine]:
        """Stream the last lines, and then new ones until the sandbox stops.

        Args:
            lines: How many past lines to return, up to 10,000.
        """

        async def new_lines() -> AsyncGenerator[LogLine | None]:
            events = self._http.events("GET", self._path, params={"tail": lines, "follow": True})
            async with aclosing(events):
                async for message in events:
                    if not message or message.event == "line":
                        yield parse(LogLine, message.data) if message else None

        return Stream(self._http, new_lines())
