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
    """Options for starting a REPL.

    Attributes:
        argv: A custom interpreter and its arguments.
        prompts: The primary and continuation prompts of `argv`. Without them, 0.2 seconds of silence ends a
            reply.
        env: Environment variables, added to the sandbox's.
        cwd: The working directory. Default: the sandbox's.
        user: The user to act as. Default: the sandbox's user.
        timeout_seconds: Kill it this long after it starts. Default: never.
        idle_timeout_seconds: Kill it after this long without `eval` or output. Default: never.
    """

    argv: Sequence[Argument] | None
    prompts: Sequence[str] | None
    env: Environment | None
    cwd: RemotePath | None
    user: str | None
    timeout_seconds: Duration | None
    idle_timeout_seconds: Duration | None


class ReplInfo(Schema):
    """The state of a REPL.

    Attributes:
        repl_id: The REPL's id.
        language: Its language.
        created_at: When it was created.
        idle_timeout_seconds: Its idle timeout, or 0 for none.
        command: The interpreter's current command.
    """

    repl_id: str
    language: str
    created_at: datetime
    idle_timeout_seconds: float
    command: CommandInfo


class Answer(Schema):
    """The result of `Repl.eval`.

    Attributes:
        output: Standard output and error together, without prompts or echo.
        timed_out: Whether the timeout expired.
        truncated: Whether some output was dropped.
        exit_code: The interpreter's exit code, or None while it runs.
    """

    output: str
    timed_out: bool
    truncated: bool
    exit_code: int | None


class Repl(Resource[M]):
    """An interpreter that keeps its state between calls. It outlives the client, until the sandbox stops.

    Attributes:
        id: The REPL's id.
        info: Its last known state.
    """

    def __init__(self, wire: Transport[M], sandbox: str, info: ReplInfo) -> None:
        super().__init__(wire, f"{sandbox}/repls/{path_segment(info.repl_id)}")
        self._sandbox = sandbox
        self.id = info.repl_id
        self.info = info

    def __repr__(self) -> str:
        return f"<Repl {self.id} {self.info.language}>"

    @property
    def command(self) -> Command[M]:
        """The interpreter's command, for signals and raw input."""
        return Command(self._http, self._sandbox, self.info.command)

    @sync_or_async
    async def eval(self, code: str, *, timeout: Duration | None = None) -> Answer:
        """Run code and return its output.

        Args:
            code: The source code.
            timeout: Seconds to wait. After that the call returns and the code keeps running. Default: 30.
        """
        body = {"code": code, "timeout_seconds": timeout}
        return await self._http.call(Answer, "POST", f"{self._path}/eval", json=body, min_read_timeout=None)

    @sync_or_async
    async def restart(self) -> ReplInfo:
        """Restart the interpreter. It keeps its id and loses its state."""
        self.info = await self._http.call(ReplInfo, "POST", f"{self._path}/restart")
        return self.info

    @sync_or_async
    async def delete(self) -> None:
        """Kill the interpreter and all processes it started."""
        await self._http.fetch("DELETE", self._path)


class Repls(Resource[M]):
    """A sandbox's REPLs."""

    @sync_or_async
    async def start(self, language: str | None = None, **options: Unpack[ReplOptions]) -> Repl[M]:
        """Start a REPL, and wait until it is ready.

        Args:
            language: A language such as `python` (the default), `bash` or `node`.
        """
        body = {"language": language, **options}
        info = await self._http.call(ReplInfo, "POST", f"{self._path}/repls", json=body)
        return Repl(self._http, self._path, info)

    @sync_or_async
    async def get(self, id: str) -> Repl[M]:
        """Get a handle to a REPL.

        Args:
            id: The REPL's id.
        """
        info = await self._http.call(ReplInfo, "GET", f"{self._path}/repls/{path_segment(id)}")
        return Repl(self._http, self._path, info)

    @sync_or_async
    async def list(self) -> list[Repl[M]]:
        """List the REPLs."""
        found = await self._http.call(list[ReplInfo], "GET", f"{self._path}/repls")
        return [Repl(self._http, self._path, info) for info in found]
