"""REPLs: interpreters that keep their state from one call to the next."""

from collections.abc import Sequence
from datetime import datetime
from typing import TypedDict, Unpack

from sandlot.sdk.arguments import Argument, Duration, Environment, RemotePath
from sandlot.sdk.commands import Command, CommandInfo
from sandlot.sdk.http import Transport, path_segment
from sandlot.sdk.schemas import Schema
from sandlot.sdk.sync_and_async import M, Resource, sync_or_async


class ReplOptions(TypedDict, total=False):
    argv: Sequence[Argument] | None  # an interpreter of your own
    prompts: Sequence[str] | None  # of `argv`: the usual one, and the one that asks for more
    env: Environment | None
    cwd: RemotePath | None
    user: str | None
    timeout_seconds: Duration | None  # it is killed this long after its start
    idle_timeout_seconds: Duration | None


class ReplInfo(Schema):
    repl_id: str
    language: str
    created_at: datetime
    idle_timeout_seconds: float
    command: CommandInfo


class Answer(Schema):
    output: str  # stdout and stderr, with no prompt and no echo
    timed_out: bool
    truncated: bool
    exit_code: int | None  # None unless the interpreter has ended


class Repl(Resource[M]):
    """It outlives its client, and ends when its sandbox stops. `info` is as it was last seen."""

    def __init__(self, wire: Transport[M], sandbox: str, info: ReplInfo) -> None:
        super().__init__(wire, f"{sandbox}/repls/{path_segment(info.repl_id)}")
        self._sandbox = sandbox
        self.id = info.repl_id
        self.info = info

    def __repr__(self) -> str:
        return f"<Repl {self.id} {self.info.language}>"

    @property
    def command(self) -> Command[M]:
        """For signals and raw input."""
        return Command(self._http, self._sandbox, self.info.command)

    @sync_or_async
    async def eval(self, code: str, *, timeout: Duration | None = None) -> Answer:
        """After `timeout` seconds, by default 30, this returns and the code runs on."""
        body = {"code": code, "timeout_seconds": timeout}
        return await self._http.call(Answer, "POST", f"{self._path}/eval", json=body, min_read_timeout=None)

    @sync_or_async
    async def restart(self) -> ReplInfo:
        """It keeps its id, and loses its state."""
        self.info = await self._http.call(ReplInfo, "POST", f"{self._path}/restart")
        return self.info

    @sync_or_async
    async def delete(self) -> None:
        await self._http.fetch("DELETE", self._path)


class Repls(Resource[M]):
    @sync_or_async
    async def start(self, language: str | None = None, **options: Unpack[ReplOptions]) -> Repl[M]:
        """By default Python. Returns when it is ready for code."""
        body = {"language": language, **options}
        info = await self._http.call(ReplInfo, "POST", f"{self._path}/repls", json=body)
        return Repl(self._http, self._path, info)

    @sync_or_async
    async def get(self, id: str) -> Repl[M]:
        info = await self._http.call(ReplInfo, "GET", f"{self._path}/repls/{path_segment(id)}")
        return Repl(self._http, self._path, info)

    @sync_or_async
    async def list(self) -> list[Repl[M]]:
        found = await self._http.call(list[ReplInfo], "GET", f"{self._path}/repls")
        return [Repl(self._http, self._path, info) for info in found]
