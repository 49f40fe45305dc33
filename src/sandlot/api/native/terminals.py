"""Terminals over a WebSocket. Every message is binary, and its first byte is its kind."""

import asyncio
import struct
from collections.abc import AsyncIterator
from contextlib import suppress
from typing import Annotated

from fastapi import Query, WebSocket, WebSocketDisconnect

from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.native.formats import SandboxRefDep, make_router
from sandlot.core.exec.service import Terminal
from sandlot.model.errors import Conflict, Invalid, NotFound, NotRunning, SandlotError
from sandlot.model.guest import CommandRequest

router = make_router("terminals", "/v1/sandboxes/{id}")

_INPUT, _OUTPUT, _RESIZE, _EXIT, _PING = (bytes([kind]) for kind in range(1, 6))
_SIZE = struct.Struct("!HH")
_EXIT_CODE = struct.Struct("!i")


@router.websocket("/sessions/{sid}")
async def attach(
    core: CoreDep,
    caller: CallerDep,
    ref: SandboxRefDep,
    sid: str,
    socket: WebSocket,
    cols: int = 80,
    rows: int = 24,
    user: str | None = None,
    cwd: str | None = None,
    argv: Annotated[list[str] | None, Query()] = None,
) -> None:
    """Open a terminal. The client chooses `sid`, and can reuse it to reattach while the terminal runs."""
    request = CommandRequest(argv, user=user or None, cwd=cwd or None, terminal=(cols, rows))
    async with core.commands.terminal(caller, ref, sid, request) as terminal:
        await socket.accept()
        jobs = [
            asyncio.create_task(_send_output(terminal, socket)),
            asyncio.create_task(_receive_input(terminal, socket)),
        ]
        try:
            done, _ = await asyncio.wait(jobs, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for job in jobs:
                job.cancel()
            await asyncio.gather(*jobs, return_exceptions=True)
    try:
        done.pop().result()
    except SandlotError as error:
        reason = error.message.encode()[:123].decode(errors="ignore")  # the close frame's limit
        await socket.close(1003 if isinstance(error, Invalid) else 1011, reason)
    else:
        await socket.close()


async def _send_output(terminal: Terminal, socket: WebSocket) -> None:
    async for chunk in terminal.output:
        await socket.send_bytes(_OUTPUT + chunk.data)
    if terminal.output.status.exit_code is None:
        raise NotRunning("the sandbox stopped.")
    await socket.send_bytes(_EXIT + _EXIT_CODE.pack(terminal.output.status.exit_code))


async def _receive_input(terminal: Terminal, socket: WebSocket) -> None:
    async def keys() -> AsyncIterator[bytes]:
        while (message := await socket.receive())["type"] == "websocket.receive":
            data = message.get("bytes") or b""
            kind, rest = data[:1], data[1:]
            if kind == _INPUT:
                yield rest
            elif kind == _RESIZE and len(rest) == _SIZE.size:
                cols, rows = _SIZE.unpack(rest)
                if cols and rows:  # a client with no terminal of its own knows no size
                    await terminal.resize((cols, rows))
            elif kind != _PING:  # send no reply: Cella's client would reply to it, in a loop
                raise Invalid("a message must be binary: 0x01 and input, 0x03 and a size, or 0x05.")
        raise WebSocketDisconnect

    with suppress(Conflict, NotFound):
        await terminal.send_input(keys())
    await asyncio.Event().wait()  # the terminal has exited; `_send_output` reports its exit code
