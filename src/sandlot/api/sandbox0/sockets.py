"""The two WebSockets: a context's input and output, and watches of files. Each message is JSON."""

import asyncio
import itertools
from collections.abc import AsyncGenerator, AsyncIterator, Coroutine
from contextlib import aclosing, suppress
from typing import Any, Literal, TypeVar

from fastapi import WebSocket, WebSocketDisconnect
from pydantic import ValidationError

from sandlot.api.sandbox0.contexts import outcome, signal_number
from sandlot.api.sandbox0.wire import TheSandbox, routes
from sandlot.api.web.bodies import parse_json
from sandlot.api.web.callers import TheCaller, TheCore
from sandlot.api.web.shapes import Shape, Whole, explain
from sandlot.api.web.text import Decoder
from sandlot.core.inside.commands import Following
from sandlot.core.inside.files import Target
from sandlot.model.errors import Conflict, Invalid, NotFound, SandlotError
from sandlot.model.guest import FileEvent, Source

T = TypeVar("T", bound=Shape)

router = routes("/sandboxes/{id}")

_SOURCES = {Source.STDOUT: "stdout", Source.STDERR: "stderr", Source.TERMINAL: "pty"}
_MAX_WATCHES = 64  # on one socket


class Steering(Shape):
    type: Literal["input", "resize", "signal"]
    data: str = ""
    request_id: str = ""
    rows: Whole = 0
    cols: Whole = 0
    signal: str = ""


class Subscription(Shape):
    action: Literal["subscribe", "unsubscribe"]
    path: str = ""
    recursive: bool = False
    watch_id: str = ""


async def _messages(socket: WebSocket) -> AsyncIterator[bytes]:
    while (message := await socket.receive())["type"] == "websocket.receive":
        yield message.get("bytes") or (message.get("text") or "").encode()
    raise WebSocketDisconnect


def _read(shape: type[T], message: bytes) -> T:
    try:
        return shape.model_validate(parse_json(message))
    except ValidationError as error:
        raise explain([{**each, "loc": ("message", *each["loc"])} for each in error.errors()]) from None


async def _until_one_ends(*work: Coroutine[Any, Any, None]) -> None:
    jobs = [asyncio.create_task(each) for each in work]
    try:
        ended, _ = await asyncio.wait(jobs, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for job in jobs:
            job.cancel()
        await asyncio.gather(*jobs, return_exceptions=True)
    ended.pop().result()


async def _show(output: Following, socket: WebSocket) -> None:
    async def send(source: Source, text: str) -> None:
        if text:
            await socket.send_json({"type": "output", "source": _SOURCES[source], "data": text})

    decoder = Decoder()
    async for chunk in output:
        await send(chunk.source, decoder.decode(chunk)[0])
    for source, text in decoder.finish():
        await send(source, text)
    # Early releases of the client take every message for output, and later ones need this for the exit code.
    source = Source.TERMINAL if output.status.terminal else Source.STDOUT
    await socket.send_json({"type": "done", "source": _SOURCES[source], "data": "", **outcome(output.status)})


@router.websocket("/contexts/{ctx}/ws")
async def attach(core: TheCore, caller: TheCaller, ref: TheSandbox, ctx: str, socket: WebSocket) -> None:
    """The output starts from the oldest that is kept."""
    found = await core.repls.programs.get(caller, ref, ctx)
    id, command = found.sandbox.id, found.status.id

    async def listen() -> None:
        async for message in _messages(socket):
            order = _read(Steering, message)
            with suppress(
                Conflict, NotFound
            ):  # it has ended, and its output will say so; or it has no terminal
                if order.type == "input":
                    await core.repls.programs.send(caller, found, order.data.encode())
                elif order.type == "resize":
                    await core.commands.resize(caller, id, command, (order.cols, order.rows))
                else:
                    await core.commands.signal(caller, id, command, signal_number(order.signal))

    async with core.commands.follow(caller, id, command, 0) as output:
        await socket.accept()
        try:
            await _until_one_ends(_show(output, socket), listen())
        except SandlotError as error:
            reason = error.message.encode()[:123].decode(errors="ignore")  # all that a close frame holds
            await socket.close(1003 if isinstance(error, Invalid) else 1011, reason)
        else:
            await socket.close()


@router.websocket("/files/watch")
async def watch(core: TheCore, caller: TheCaller, ref: TheSandbox, socket: WebSocket) -> None:
    sandbox = await core.sandboxes.get(caller, ref)
    watches: dict[str, asyncio.Task[None]] = {}
    numbers = itertools.count(1)

    async def relay(watch_id: str, batches: AsyncGenerator[list[FileEvent]]) -> None:
        async with aclosing(batches):
            try:
                async for batch in batches:
                    for it in batch:
                        await socket.send_json(
                            {"type": "event", "watch_id": watch_id, "event": it.type, "path": it.path}
                        )
            except SandlotError as error:
                await socket.send_json({"type": "error", "watch_id": watch_id, "error": error.message})

    async def obey(order: Subscription) -> None:
        if order.action == "unsubscribe":
            if not (task := watches.pop(order.watch_id, None)):
                raise NotFound("this socket has no such watch.")
            task.cancel()
            await asyncio.gather(task, return_exceptions=True)
            await socket.send_json({"type": "unsubscribed", "watch_id": order.watch_id})
            return
        if len(watches) >= _MAX_WATCHES:
            raise Conflict(f"a socket has at most {_MAX_WATCHES} watches. Unsubscribe, or use recursive.")
        batches = core.files.watch(Target(caller, sandbox.id, order.path), order.recursive)
        await anext(batches)
        watch_id = f"watch-{next(numbers)}"
        try:
            await socket.send_json({"type": "subscribed", "watch_id": watch_id, "path": order.path})
        finally:
            watches[watch_id] = asyncio.create_task(relay(watch_id, batches))

    await socket.accept()
    try:
        async for message in _messages(socket):
            try:
                await obey(_read(Subscription, message))
            except SandlotError as error:
                await socket.send_json({"type": "error", "error": error.message})
    finally:
        for task in watches.values():
            task.cancel()
        await asyncio.gather(*watches.values(), return_exceptions=True)
