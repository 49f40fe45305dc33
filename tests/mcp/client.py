"""`sandlot mcp` as a process, and the official client on it."""

import asyncio
import json
import re
import subprocess
import sys
from contextlib import asynccontextmanager, contextmanager

from mcp import Client, StdioServerParameters
from mcp.client.oauth import BearerAuth

COMMAND = [sys.executable, "-m", "sandlot", "mcp"]


def over_stdio(env, **options):
    return Client(StdioServerParameters(command=COMMAND[0], args=COMMAND[1:], env=env), **options)


def over_http(url, key, **options):
    return Client(url, auth=BearerAuth(key), **options)


@contextmanager
def listening(env, *arguments):
    """Start the HTTP server, and yield its URL and process. It must exit cleanly."""
    command = [*COMMAND, "--listen", "127.0.0.1:0", *arguments]
    with subprocess.Popen(command, env=env, stderr=subprocess.PIPE, text=True) as process:
        try:
            said = process.stderr.readline()
            assert "MCP is served at" in said, said + process.stderr.read()
            yield said.split()[-1], process
        finally:
            process.terminate()
        said = process.stderr.read()
        assert process.wait() == 0 and "Traceback" not in said, said


@asynccontextmanager
async def enter_in_task(client):
    """Enter and exit in one task, as the client requires. pytest uses two tasks for a fixture."""
    entered, left = asyncio.Event(), asyncio.Event()

    async def hold():
        try:
            async with client:
                entered.set()
                await left.wait()
        finally:
            entered.set()

    task = asyncio.create_task(hold())
    await entered.wait()
    if task.done():
        task.result()
    yield client
    left.set()
    await task


class ToolCaller:
    """Calls tools as a model would. Each call gets the arguments in `always` too."""

    def __init__(self, client, **always):
        self.client, self.default_arguments = client, always

    async def blocks(self, tool, /, **arguments):
        result = await self.client.call_tool(tool, self.default_arguments | arguments)
        assert not result.is_error, result.content
        return result.content

    async def __call__(self, tool, /, **arguments):
        return [block.text for block in await self.blocks(tool, **arguments)]

    async def fails(self, tool, /, **arguments):
        result = await self.client.call_tool(tool, self.default_arguments | arguments)
        assert result.is_error, result.content
        return result.content[0].text

    async def follow_note(self, note):
        """Make exactly the call that a note suggests."""
        tool, arguments = parse_suggested_call(note)
        return await ToolCaller(self.client)(tool, **arguments)

    async def pages(self, first):
        """Return a result's content, plus that of every call its notes suggest."""
        pages = [first[0]]
        while note := next((each for each in first[1:] if re.match(r"\[(\d+ )?more", each)), None):
            first = await self.follow_note(note)
            pages.append(first[0])
        return pages


def parse_suggested_call(note):
    found = re.search(r"(\w+) \{", note)
    return found[1], json.JSONDecoder().raw_decode(note, found.end() - 1)[0]
