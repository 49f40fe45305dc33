"""MCP on standard input and output, for the one client that started this program."""

import asyncio
import os
from collections.abc import Callable
from typing import NoReturn

from mcp.server.stdio import stdio_server

from sandlot.mcp.server import ToolServer
from sandlot.mcp.signals import shutdown_event
from sandlot.sdk.client import AsyncClient


async def serve(prepare: Callable[[], None]) -> NoReturn:
    """Serve on stdio.

    `prepare` is deferred to the first tool call, because clients allow only seconds to start.
    """
    await AsyncClient().close()  # report an invalid URL or key immediately
    tool_server = ToolServer(lambda _: AsyncClient(), lambda: asyncio.to_thread(prepare))

    async def run_session() -> None:
        # stdio_server redirects all other output to stderr.
        async with stdio_server() as (read_stream, write_stream):
            await tool_server.server.run(
                read_stream, write_stream, tool_server.server.create_initialization_options()
            )

    session, signalled = asyncio.create_task(run_session()), asyncio.create_task(shutdown_event().wait())
    await asyncio.wait([session, signalled], return_when=asyncio.FIRST_COMPLETED)
    await tool_server.cancel_all()
    if session.done():
        session.result()
    os._exit(0)  # an ordinary exit would wait for the threads that read stdin and start a server
