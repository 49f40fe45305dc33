"""Local listeners whose connections go on to a sandbox."""

import asyncio
import os
import socket
import struct
import sys
import threading
from collections.abc import Iterable
from contextlib import AsyncExitStack, suppress
from functools import partial

from sandlot import AsyncSandbox, SandlotError
from sandlot.cli import show
from sandlot.cli.failures import Failure

_READ = 256 << 10
_RESET = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)  # linger, for no time


def run(sandbox: str, address: str, routes: list[tuple[int, int]], as_json: bool) -> None:
    """A route is a port here, and the sandbox's."""
    asyncio.run(_serve(sandbox, address, routes, as_json))


def start(sandbox: str, address: str, choices: Iterable[int], port: int) -> str:
    """Forward the first free port of `choices` until this process ends. Returns where it listens."""

    async def serve(listener: socket.socket) -> None:
        async with AsyncSandbox.connect(sandbox) as box:
            server = await asyncio.start_server(partial(_carry, box, port), sock=listener, limit=_READ)
            await server.serve_forever()

    def background(listener: socket.socket) -> None:
        with listener, suppress(SandlotError):  # the sandbox is gone already
            asyncio.run(serve(listener))

    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    for local in choices:
        try:
            listener = socket.create_server((address, local), family=family)
        except OSError as error:
            failure = _cannot_listen(address, local, port, error)
        else:
            where = show.address(*listener.getsockname()[:2])
            threading.Thread(target=background, args=[listener], daemon=True).start()
            return where
    raise failure


def _cannot_listen(address: str, local: int, port: int, error: OSError) -> Failure:
    cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
    where = show.address(address, local)
    return Failure(f"cannot listen on {where}: {cause}. For any free port, write 0:{port}.")


async def _serve(sandbox: str, address: str, routes: list[tuple[int, int]], as_json: bool) -> None:
    async with AsyncSandbox.connect(sandbox) as box, AsyncExitStack() as stack:
        for local, port in routes:
            try:
                server = await asyncio.start_server(partial(_carry, box, port), address, local, limit=_READ)
            except OSError as error:
                raise _cannot_listen(address, local, port, error) from None
            stack.callback(server.close)
            for listener in server.sockets:
                host, bound = listener.getsockname()[:2]
                if as_json:
                    show.data({"host": host, "host_port": bound, "port": port})
                else:
                    show.line(show.address(host, bound), "->", f"{box.name}:{port}")
        await asyncio.Event().wait()


async def _carry(
    box: AsyncSandbox, port: int, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    async def inward() -> None:
        while data := await reader.read(_READ):
            await tunnel.send(data)
        await tunnel.send(close=True)

    try:
        async with box.ports.connect(port) as tunnel, asyncio.TaskGroup() as tasks:
            tasks.create_task(inward())
            async for data in tunnel:
                writer.write(data)
                await writer.drain()
            writer.write_eof()
    except* SandlotError as errors:
        show.say(f"port {port}: {errors.exceptions[0]}")
        _reset(writer)
    except* (OSError, asyncio.CancelledError):
        _reset(writer)
    finally:
        writer.close()


def _reset(writer: asyncio.StreamWriter) -> None:
    """An orderly close would let the peer take a part for the whole."""
    with suppress(OSError):
        writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET)
    writer.transport.abort()
