"""One-shot runs: one command in a sandbox that the server makes for it, and deletes after it."""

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
    run_id: str
    sandbox_id: str
    state: str  # creating, running, exited, killed, cancelled or failed
    exit_code: int | None
    timed_out: bool
    oom_killed: bool
    error: str | None
    truncated: bool  # the start of the output is no longer kept
    created_at: datetime
    ended_at: datetime | None
    stdout_base64: str = Field(alias="stdout", repr=False)
    stderr_base64: str = Field(alias="stderr", repr=False)

    @property
    def stdout_bytes(self) -> bytes:
        return base64.b64decode(self.stdout_base64)

    @property
    def stderr_bytes(self) -> bytes:
        return base64.b64decode(self.stderr_base64)

    @property
    def stdout(self) -> str:
        return self.stdout_bytes.decode(errors="replace")

    @property
    def stderr(self) -> str:
        return self.stderr_bytes.decode(errors="replace")


class Runs(Resource[M]):
    @sync_or_async
    async def create(
        self, program: Program, *, detach: bool = False, **options: Unpack[OneShotOptions]
    ) -> Run:
        """Returns when the sandbox is gone again, or with `detach` as soon as the command has started."""
        body = exec_body(program, options)
        return await self._http.call(
            Run, "POST", self._path, params={"detach": detach}, json=body, min_read_timeout=None
        )

    @sync_or_async
    async def get(self, id: str) -> Run:
        return await self._http.call(Run, "GET", f"{self._path}/{path_segment(id)}", params=_BASE64_PARAMS)

    @sync_or_async
    async def wait(self, id: str) -> Run:
        path = f"{self._path}/{path_segment(id)}"
        async for _ in self._http.follow(f"{path}/logs", {"follow": True}):
            pass
        return await self._http.call(Run, "GET", path, params=_BASE64_PARAMS)

    @sync_or_async
    async def cancel(self, id: str) -> Run:
        return await self._http.call(Run, "DELETE", f"{self._path}/{path_segment(id)}", params=_BASE64_PARAMS)
