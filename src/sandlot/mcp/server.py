"""Lists and runs the MCP tools."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from importlib.metadata import version
from typing import Any

import anyio
from mcp import MCPError, types
from mcp.server import Server, ServerRequestContext
from pydantic import ValidationError

from sandlot.mcp.code import RunCode
from sandlot.mcp.commands import ReadOutput, RunCommand
from sandlot.mcp.files import ListFiles, ReadFile, WriteFile
from sandlot.mcp.results import ResultBlocks, text
from sandlot.mcp.sandboxes import CreateSandbox, DeleteSandbox, ForkSandbox, ListSandboxes, PreviewPort
from sandlot.mcp.tools import CallContext, Tool
from sandlot.model.errors import suggest
from sandlot.model.suggestions import suggest_field
from sandlot.sdk.client import AsyncClient
from sandlot.sdk.errors import InvalidRequest, SandlotError

Request = ServerRequestContext[Any, Any]

_TOOL_CLASSES: tuple[type[Tool], ...] = (
    CreateSandbox,
    ListSandboxes,
    RunCommand,
    ReadOutput,
    RunCode,
    ReadFile,
    WriteFile,
    ListFiles,
    PreviewPort,
    ForkSandbox,
    DeleteSandbox,
)
TOOLS = {each.tool: each for each in _TOOL_CLASSES}

_INSTRUCTIONS = (
    "Sandlot runs commands and code in sandboxes: isolated Linux machines that share no files with the "
    "user's. Call create_sandbox, give its name to the other tools, and delete_sandbox when you are done. "
    "After 15 idle minutes a sandbox stops its programs and keeps its files; the next command starts it."
)
_ERROR_HINTS = {
    "sandbox_not_found": "list_sandboxes shows those that exist, and create_sandbox makes one.",
    "sandbox_not_running": "run_command starts a sandbox that is paused or stopped.",
    "quota_exceeded": "See list_sandboxes: reuse one, or delete one that you made and no longer need.",
    "file_not_found": "list_files shows what is there.",
    "not_a_file": "For a directory, use list_files.",
    "permission_denied": "Try run_command, with sudo.",
    "command_not_found": "Only the latest commands' output is kept. Run it again.",
    "no_kernel": 'Call create_sandbox with the template "code-interpreter", or use run_command here.',
    "disk_full": "Remove files with run_command.",
    "unauthorized": "Ask the user to check the key in this MCP server's configuration.",
    "missing_scope": "Ask the user for a key with that scope.",
    "connection_failed": "If it fails again, tell the user.",
}
_PROGRESS_INTERVAL = 1  # seconds between notices of progress
_CLEANUP_TIMEOUT = 30  # seconds that a cancelled call gets to clean up
_MAX_ERROR = 4000  # characters: an error may quote what it was given


class ToolServer:
    def __init__(
        self,
        client_for: Callable[[Request], AsyncClient],
        prepare: Callable[[], Awaitable[None]] | None = None,
    ) -> None:
        """`prepare` runs before each call, to make sure that the Sandlot server is running."""
        self._client_for, self._prepare = client_for, prepare
        self._running: set[asyncio.Task[ResultBlocks]] = set()
        self._definitions = [each.definition() for each in _TOOL_CLASSES]
        self.server: Server[Any] = Server(
            "sandlot",
            title="Sandlot",
            version=version("sandlot"),
            instructions=_INSTRUCTIONS,
            on_list_tools=self._list,
            on_call_tool=self._call,
        )

    async def cancel_all(self) -> None:
        await _cancel(set(self._running))

    async def _list(self, request: Request, params: object) -> types.ListToolsResult:
        return types.ListToolsResult(tools=self._definitions)

    async def _call(self, request: Request, params: types.CallToolRequestParams) -> types.CallToolResult:
        if params.name not in TOOLS:
            raise MCPError(types.INVALID_PARAMS, f"no tool has that name. {suggest(params.name, TOOLS)}")
        try:
            tool = _parse(TOOLS[params.name], params.arguments or {})
            return types.CallToolResult(content=await self._run_with_progress(request, tool))
        except SandlotError as error:
            reply = f"{error.message[:_MAX_ERROR]} {_ERROR_HINTS.get(error.code, '')}"
            return types.CallToolResult(content=text(reply.strip()), is_error=True)

    async def _run_with_progress(self, request: Request, tool: Tool) -> ResultBlocks:
        """Run the tool in its own task. The MCP SDK's cancellation would also cancel the tool's cleanup."""
        call, began = CallContext(self._client_for(request)), time.monotonic()
        task = asyncio.create_task(self._run(tool, call))
        self._running.add(task)
        task.add_done_callback(self._running.discard)
        try:
            while not (await asyncio.wait([task], timeout=_PROGRESS_INTERVAL))[0]:
                await request.session.report_progress(round(time.monotonic() - began, 1), None, call.status)
        finally:
            with anyio.CancelScope(shield=True):
                await _cancel({task})
        if task.cancelled():
            raise SandlotError("the MCP server is shutting down, and has stopped this call.")
        return task.result()

    async def _run(self, tool: Tool, call: CallContext) -> ResultBlocks:
        if self._prepare:
            call.status = "starting Sandlot's server, which takes a minute or two the first time"
            await self._prepare()
            call.status = "working"
        async with call.client:
            return await tool.run(call)


async def _cancel(tasks: set[asyncio.Task[ResultBlocks]]) -> None:
    if unfinished := [task for task in tasks if not task.done()]:
        for task in unfinished:
            if not task.cancelling():  # a second cancel would interrupt its cleanup
                task.cancel()
        await asyncio.wait(unfinished, timeout=_CLEANUP_TIMEOUT)


def _parse(kind: type[Tool], arguments: dict[str, Any]) -> Tool:
    try:
        # Some models fill in every argument, with null for those that they mean to leave out.
        return kind.model_validate({name: value for name, value in arguments.items() if value is not None})
    except ValidationError as error:
        problems = []
        for problem in error.errors():
            name = ".".join(map(str, problem["loc"]))
            if problem["type"] == "extra_forbidden":
                problems.append(f"there is no argument {name!r}. {suggest_field(name, kind.model_fields)}")
            else:
                problems.append(f"{name}: {problem['msg']}.")
        raise InvalidRequest("\n".join(problems)) from None
