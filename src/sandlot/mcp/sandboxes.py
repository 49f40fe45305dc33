"""Tools that create, list, fork, preview and delete sandboxes."""

from typing import Annotated

from pydantic import Field

from sandlot.mcp.results import ResultBlocks, paginate, quote_name, text
from sandlot.mcp.tools import CallContext, SandboxTool, Tool, tool_hints, undo_if_cancelled
from sandlot.sdk.records import SandboxInfo
from sandlot.sdk.sandbox import AsyncSandbox

_Name = Annotated[str, Field(description="The new sandbox's name. Generated if omitted.")]


def _format_sandbox(info: SandboxInfo) -> str:
    end = f"deleted at {info.deadline:%Y-%m-%d %H:%M %Z}" if info.deadline else "kept until deleted"
    return f"{info.name} ({info.id}): {info.state}, from {quote_name(info.image or info.template)}, {end}"


def _describe_new_sandbox(info: SandboxInfo) -> ResultBlocks:
    return text(
        f"{_format_sandbox(info)}\nCommands run as {quote_name(info.user)}, in {quote_name(info.workdir)}."
    )


class CreateSandbox(Tool):
    """Create an isolated Linux machine, and get the name that the other tools take. Reuse one sandbox for a
    whole task, and delete it afterwards. Unless it is persistent it is deleted after 24 hours.
    """

    tool, effects = "create_sandbox", tool_hints(open_world=True)

    name: _Name = ""
    template: str = Field(
        "",
        description='"base", the default, is Debian with Python, Node.js, a C compiler, git and sudo. '
        '"code-interpreter" adds numpy, pandas and matplotlib: choose it if you will use run_code. '
        "Its first use on a server takes a minute or so.",
    )
    image: str = Field("", description="A container image, such as node:22, in place of a template.")
    env: dict[str, str] = Field({}, description="Environment variables for every command.")
    memory_mb: int = Field(0, description="The memory limit in MiB, if the default is too small.")
    persistent: bool = Field(False, description="Keep the sandbox until it is deleted.")

    async def run(self, call: CallContext) -> ResultBlocks:
        call.status = "creating the sandbox, and its template or image if this is the first use"
        box = await AsyncSandbox.create(
            client=call.client,
            name=self.name or None,
            template=self.template or None,
            image=self.image or None,
            env=self.env or None,
            memory_mb=self.memory_mb or None,
            tier="persistent" if self.persistent else "ephemeral",
            auto_resume=True,
        )
        return _describe_new_sandbox(box.info)


class ListSandboxes(Tool):
    """List your sandboxes, newest first."""

    tool, effects = "list_sandboxes", tool_hints(read_only=True)

    offset: int = Field(0, ge=0, description="How many sandboxes to skip.")

    async def run(self, call: CallContext) -> ResultBlocks:
        return paginate(
            [_format_sandbox(info) for info in await call.client.sandboxes.list()], self.offset, self.tool
        )


class ForkSandbox(SandboxTool):
    """Create a new sandbox with a copy of all files and installed packages of this one, to try something
    without risk. Running programs and run_code variables may not be copied.
    """

    tool, effects = "fork_sandbox", tool_hints()

    name: _Name = ""

    async def run(self, call: CallContext) -> ResultBlocks:
        call.status = "copying the sandbox"
        box = await self.find(call)
        fork = await undo_if_cancelled(box.fork(self.name or None), lambda fork: fork.delete())
        return _describe_new_sandbox(fork.info)


class DeleteSandbox(SandboxTool):
    """Delete a sandbox with all its files and programs. This cannot be undone."""

    tool, effects = "delete_sandbox", tool_hints(destructive=True, idempotent=True)

    async def run(self, call: CallContext) -> ResultBlocks:
        box = await self.find(call)
        await box.delete()
        return text(f"{box.name} is deleted.")


class PreviewPort(SandboxTool):
    """Get a URL at which the user's browser reaches a web server in the sandbox. Start that server with
    run_command; it may listen on localhost. Anyone with the URL can visit.
    """

    tool, effects = "preview_port", tool_hints(idempotent=True)

    port: int = Field(ge=1, le=65535, description="The port that the server listens on.")

    async def run(self, call: CallContext) -> ResultBlocks:
        preview = await (await self.find(call)).ports.preview(self.port)
        until = f"\nIt works until {preview.expires_at:%Y-%m-%d %H:%M %Z}." if preview.expires_at else ""
        return text(preview.url + until)
