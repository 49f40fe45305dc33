"""The WebSocket routes for context input and output, and for file watches. Messages are JSON."""

import asyncio
import itertools
from collections.abc import AsyncGenerator, AsyncIterator, Coroutine
from contextlib import aclosing, suppress
from typing import Any, Literal, TypeVar

from fastapi import WebSocket, WebSocketDisconnect
from pydantic import ValidationError

from sandlot.api.common.bodies import parse_json
from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Integer, Schema, to_invalid_error
from sandlot.api.common.text import OutputDecoder
from sandlot.api.vendors.sandbox0.contexts import exit_fields, signal_number
from sandlot.api.vendors.sandbox0.formats import SandboxRefDep, make_router
from sandlot.core.exec.service import FollowedOutput
from sandlot.core.files.service import FileTarget
from sandlot.model.errors import Conflict, Invalid, NotFound, SandlotError
from sandlot.model.guest import FileEvent, OutputStream

T = TypeVar("T", bound=Schema)

router = make_router("/sandboxes/{id}")

_SOURCES = {OutputStream.STDOUT: "stdout", OutputStream.STDERR: "stderr", OutputStream.TERMINAL: "pty"}
_MAX_WATCHES = 64  # per socket


class ControlMessage(Schema):
    type: Literal["input", "resize", "signal"]
    data: str = ""
    request_id: str = ""
    rows: Integer = 0
    cols: Integer = 0
    signal: str = ""


class Subscription(Schema):
    action: Literal["subscribe", "unsubscribe"]
    path: str = ""
    recursive: bool = False
    watch_id: str = ""


async def _messages(socket: WebSocket) -> AsyncIterator[bytes]:
    while (message := await socket.receive())["type"] == "websocket.receive":
        yield message.get("bytes") or (message.get("text") or "").encode()
    raise WebSocketDisconnect


def _parse_message(schema: type[T], message: bytes) -> T:
    try:
        return schema.model_validate(parse_json(message))
    except ValidationError as error:
        raise to_invalid_error(
            [{**each, "loc": ("message", *each["loc"])} for each in error.errors()]
        ) from None


async def _run_until_first_done(*work: Coroutine[Any, Any, None]) -> None:
    jobs = [asyncio.create_task(each) for each in work]
    try:
        ended, _ = await asyncio.wait(jobs, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for job in jobs:
            job.cancel()
        await asyncio.gather(*jobs, return_exceptions=True)
    ended.pop().result()


async def _send_output(output: FollowedOutput, socket: WebSocket) -> None:
    async def send(source: OutputStream, text: str) -> None:
        if text:
            await socket.send_json({"type": "output", "source": _SOURCES[source], "data": text})

    decoder = OutputDecoder()
    async for chunk in output:
        await send(chunk.source, decoder.decode(chunk)[0])
    for source, text in decoder.finish():
        await send(source, text)
    # Older clients treat every message as output. Newer clients need this message for the exit code.
    source = OutputStream.TERMINAL if output.status.terminal else OutputStream.STDOUT
    await socket.send_json(
        {"type": "done", "source": _SOURCES[source], "data": "", **exit_fields(output.status)}
    )


@router.websocket("/contexts/{ctx}/ws")
async def attach(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, ctx: str, socket: WebSocket) -> None:
    """Attach to a context. Output starts from the oldest retained data."""
    found = await core.repls.programs.get(caller, ref, ctx)
    id, command = found.sandbox.id, found.status.id

    async def listen() -> None:
        async for message in _messages(socket):
            control = _parse_message(ControlMessage, message)
            with suppress(
                Conflict, NotFound
            ):  # the process has ended, which its output reports, or it has no terminal
                if control.type == "input":
                    await core.repls.programs.send(caller, found, control.data.encode())
                elif control.type == "resize":
                    await core.commands.resize(caller, id, command, (control.cols, control.rows))
                else:
                    await core.commands.signal(caller, id, command, signal_number(control.signal))

    async with core.commands.follow(caller, id, command, 0) as output:
        await socket.accept()
        try:
            await _run_until_first_done(_send_output(output, socket), listen())
        except SandlotError as error:
            reason = error.message.encode()[:123].decode(errors="ignore")  # the size limit of a close frame
            await socket.close(1003 if isinstance(error, Invalid) else 1011, reason)
        else:
            await socket.close()


@router.websocket("/files/watch")
async def watch(core: CoreDep, caller: CallerDep, ref: SandboxRefDep, socket: WebSocket) -> None:
    sandbox = await core.sandboxes.get(caller, ref)
    watches: dict[str, asyncio.Task[None]] = {}
    numbers = itertools.count(1)

    async def relay(watch_id: str, batches: AsyncGenerator[list[FileEvent]]) -> None:
        async with aclosing(batches):
            try:
                async for batch in batches:
                    for change in batch:
                        await socket.send_json(
                            {"type": "event", "watch_id": watch_id, "event": change.type, "path": change.path}
                        )
            except SandlotError as error:
                await socket.send_json({"type": "error", "watch_id": watch_id, "error": error.message})

    async def handle_subscription(control: Subscription) -> None:
        if control.action == "unsubscribe":
            if not (task := watches.pop(control.watch_id, None)):
                raise NotFound("this socket has no such watch.")
            task.cancel()
            await asyncio.gather(task, return_exceptions=True)
            await socket.send_json({"type": "unsubscribed", "watch_id": control.watch_id})
            return
        if len(watches) >= _MAX_WATCHES:
            raise Conflict(f"a socket has at most {_MAX_WATCHES} watches. Unsubscribe, or use recursive.")
        batches = core.files.watch(FileTarget(caller, sandbox.id, control.path), control.recursive)
        await anext(batches)
        watch_id = f"watch-{next(numbers)}"
        try:
            await socket.send_json({"type": "subscribed", "watch_id": watch_id, "path": control.path})
        finally:
            watches[watch_id] = asyncio.create_task(relay(watch_id, batches))

    await socket.accept()
    try:
        async for message in _messages(socket):
            try:
                await handle_subscription(_parse_message(Subscription, message))
            except SandlotError as error:
                await socket.send_json({"type": "error", "error": error.message})
    finally:
        for task in watches.values():
            task.cancel()
        await asyncio.gather(*watches.values(), return_exceptions=True)
