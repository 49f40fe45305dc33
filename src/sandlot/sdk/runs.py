"""One-shot runs: the server creates a sandbox, runs one command, and deletes the sandbox."""

import base64
from datetime import datetime
from typing import Unpack

from pydantic import Field

from sandlot.sdk.commands import Program, RunOptions, exec_body
from sandlot.sdk.http import path_segment
from sandlot.sdk.network import NetworkOptions
from sandlot.sdk.records import ExternalIds
from sandlot.sdk.schemas import Schema
from sandlot.sdk.sync_and_async import M, Resource, sync_or_async

_BASE64_PARAMS = {"encoding": "base64"}


class OneShotOptions(RunOptions, total=False):
    """Options for a one-shot run's command and sandbox.

    Attributes:
        template: The template to start from. Default: `base`.
        image: The OCI image to start from instead.
        labels: Your own metadata, as names and values.
        external: Your own ids for its user, project and workspace.
        policy: The named egress policy to start from.
        network: Egress rules, which override those of `policy`.
        cpu: The CPU limit, in cores.
        memory_mb: The memory limit, in MiB.
        disk_gb: The disk size, in GiB.
        shm_mb: The size of `/dev/shm`, in MiB. It counts toward `memory_mb`.
        max_processes: The limit on processes and threads.
    """

    template: str | None
    image: str | None
    labels: dict[str, str] | None
    external: ExternalIds | None
    policy: str | None
    network: NetworkOptions | None
    cpu: float | None
    memory_mb: int | None
    disk_gb: float | None
    shm_mb: int | None
    max_processes: int | None


class Run(Schema):
    """A one-shot run.

    Attributes:
        run_id: The run's id.
        sandbox_id: The sandbox's id.
        state: `creating`, `running`, `exited`, `killed`, `cancelled` or `failed`.
        exit_code: The command's exit code, or None.
        timed_out: Whether the timeout expired.
        oom_killed: Whether the kernel killed a process for lack of memory.
        error: Why the run failed, or None.
        truncated: Whether the start of the output is no longer kept.
        created_at: When it was created.
        ended_at: When it ended, or None if it has not.
        stdout_base64: Standard output, in base64.
        stderr_base64: Standard error, in base64.
    """

    run_id: str
    sandbox_id: str
    state: str
    exit_code: int | None
    timed_out: bool
    oom_killed: bool
    error: str | None
    truncated: bool
    created_at: datetime
    ended_at: datetime | None
    stdout_base64: str = Field(alias="stdout", repr=False)
    stderr_base64: str = Field(alias="stderr", repr=False)

    @property
    def stdout_bytes(self) -> bytes:
        """The exact bytes of standard output."""
        return base64.b64decode(self.stdout_base64)

    @property
    def stderr_bytes(self) -> bytes:
        """The exact bytes of standard error."""
        return base64.b64decode(self.stderr_base64)

    @property
    def stdout(self) -> str:
        """Standard output as UTF-8 text. Invalid bytes are replaced."""
        return self.stdout_bytes.decode(errors="replace")

    @property
    def stderr(self) -> str:
        """Standard error as UTF-8 text. Invalid bytes are replaced."""
        return self.stderr_bytes.decode(errors="replace")


class Runs(Resource[M]):
    """One-shot runs. The server deletes each run's sandbox, even if the client dies."""

    @sync_or_async
    async def create(
        self, program: Program, *, detach: bool = False, **options: Unpack[OneShotOptions]
    ) -> Run:
        """Run one command in a new sandbox, and wait until the sandbox is deleted.

        Args:
            program: A shell command line, or a program and its arguments as a list.
            detach: Return as soon as the command has started.
        """
        body = exec_body(program, options)
        return await self._http.call(
            Run, "POST", self._path, params={"detach": detach}, json=body, min_read_timeout=None
        )

    @sync_or_async
    async def get(self, id: str) -> Run:
        """Get a run, with its output so far.

        Args:
            id: The run's id.
        """
        return await self._http.call(Run, "GET", f"{self._path}/{path_segment(id)}", params=_BASE64_PARAMS)

    @sync_or_async
    async def wait(self, id: str) -> Run:
        """Wait for a run to end, and return it.

        Args:
            id: The run's id.
        """
        path = f"{self._path}/{path_segment(id)}"
        async for _ in self._http.follow(f"{path}/logs", {"follow": True}):
            pass
        return await self._http.call(Run, "GET", path, params=_BASE64_PARAMS)

    @sync_or_async
    async def cancel(self, id: str) -> Run:
        """Cancel a run, and wait until its sandbox is deleted.

        Args:
            id: The run's id.
        """
        return await self._http.call(Run, "DELETE", f"{self._path}/{path_segment(id)}", params=_BASE64_PARAMS)
