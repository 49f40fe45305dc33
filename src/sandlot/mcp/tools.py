"""The base classes for tools. The model reads a tool's docstring and fields, and `run` implements it."""

import asyncio
import inspect
from abc import abstractmethod
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, TypeVar

from mcp import types
from pydantic import BaseModel, ConfigDict, Field

from sandlot.mcp.results import ResultBlocks
from sandlot.sdk.client import AsyncClient
from sandlot.sdk.sandbox import AsyncSandbox
from sandlot.sdk.waiting import on_interrupt

T = TypeVar("T")

DEFAULT_WAIT = 45  # seconds; some clients time out after 60


def tool_hints(
    *, read_only: bool = False, destructive: bool = False, idempotent: bool = False, open_world: bool = False
) -> types.ToolAnnotations:
    return types.ToolAnnotations(
        read_only_hint=read_only,
        destructive_hint=destructive,
        idempotent_hint=read_only or idempotent,
        open_world_hint=open_world,
    )


@dataclass(slots=True)
class CallContext:
    client: AsyncClient
    status: str = "working"  # sent as progress while the call lasts


class Tool(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    tool: ClassVar[str]
    effects: ClassVar[types.ToolAnnotations]

    @abstractmethod
    async def run(self, call: CallContext) -> ResultBlocks: ...

    @classmethod
    def definition(cls) -> types.Tool:
        schema = cls.model_json_schema()
        for part in schema, *schema["properties"].values():
            part.pop("title", None)
        del schema["description"]
        return types.Tool(
            name=cls.tool,
            title=cls.tool.replace("_", " ").capitalize(),
            description=" ".join(inspect.cleandoc(cls.__doc__ or "").split()),
            input_schema=schema,
            annotations=cls.effects,
        )


class SandboxTool(Tool):
    sandbox: Annotated[str, Field(description="The sandbox's name or id.")]

    async def find(self, call: CallContext) -> AsyncSandbox:
        return await AsyncSandbox.connect(self.sandbox, client=call.client)

    async def find_and_start(self, call: CallContext) -> AsyncSandbox:
        """Find the sandbox and start it if needed, because the model has no tool for that."""
        box = await self.find(call)
        if box.info.state in ("paused", "stopped"):
            await box.start()
        return box


async def undo_if_cancelled(operation: Coroutine[Any, Any, T], undo: Callable[[T], Awaitable[object]]) -> T:
    """Await `operation`. If cancelled, wait for it anyway and undo it, because the server will finish it."""
    task = asyncio.ensure_future(operation)

    async def finish_and_undo() -> None:
        await undo(await task)

    async with on_interrupt(finish_and_undo):
        return await asyncio.shield(task)
