"""Forwards local TCP ports to a sandbox."""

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
from sandlot.cli import printing
from sandlot.cli.errors import CliError

_READ_SIZE = 256 << 10
_LINGER_RESET = struct.pack(
    "HH" if sys.platform == "win32" else "ii", 1, 0
)  # SO_LINGER on, with a timeout of 0


def run(sandbox: str, address: str, routes: list[tuple[int, int]], as_json: bool) -> None:
    """Forward each route, a pair of local port and sandbox port, until interrupted."""
    asyncio.run(_serve(sandbox, address, routes, as_json))


def start(sandbox: str, address: str, choices: Iterable[int], port: int) -> str:
    """Forward the first free port of `choices` until this process ends. Returns where it listens."""

    async def serve(listener: socket.socket) -> None:
        async with AsyncSandbox.connect(sandbox) as box:
            server = await asyncio.start_server(
                partial(_forward_connection, box, port), sock=listener, limit=_READ_SIZE
            )
            await server.serve_forever()

    def background(listener: socket.socket) -> None:
        with listener, suppress(SandlotError):  # the sandbox is gone already
            asyncio.run(serve(listener))

    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    for local in choices:
        try:
            listener = socket.create_server((address, local), family=family)
        except OSError as error:
            failure = _listen_error(address, local, port, error)
        else:
            where = printing.format_address(*listener.getsockname()[:2])
            threading.Thread(target=background, args=[listener], daemon=True).start()
            return where
    raise failure


def _listen_error(address: str, local: int, port: int, error: OSError) -> CliError:
    cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
    where = printing.format_address(address, local)
    return CliError(f"cannot listen on {where}: {cause}. For any free port, write 0:{port}.")


async def _serve(sandbox: str, address: str, routes: list[tuple[int, int]], as_json: bool) -> None:
    async with AsyncSandbox.connect(sandbox) as box, AsyncExitStack() as stack:
        for local, port in routes:
            try:
                server = await asyncio.start_server(
                    partial(_forward_connection, box, port), address, local, limit=_READ_SIZE
                )
            except OSError as error:
                raise _listen_error(address, local, port, error) from None
            stack.callback(server.close)
            for listener in server.sockets:
                host, bound = listener.getsockname()[:2]
                if as_json:
                    printing.json_line({"host": host, "host_port": bound, "port": port})
                else:
                    printing.line(printing.format_address(host, bound), "->", f"{box.name}:{port}")
        await asyncio.Event().wait()


async def _forward_connection(
    box: AsyncSandbox, port: int, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    async def send_upstream() -> None:
        while data := await reader.read(_READ_SIZE):
            await tunnel.send(data)
        await tunnel.send(close=True)

    try:
        async with box.ports.connect(port) as tunnel, asyncio.TaskGroup() as tasks:
            tasks.create_task(send_upstream())
            async for data in tunnel:
                writer.write(data)
                await writer.drain()
            writer.write_eof()
    except* SandlotError as errors:
        printing.notice(f"port {port}: {errors.exceptions[0]}")
        _reset(writer)
    except* (OSError, asyncio.CancelledError):
        _reset(writer)
    finally:
        writer.close()


def _reset(writer: asyncio.StreamWriter) -> None:
    """Reset the connection. After a normal close, the peer could mistake partial data for complete data."""
    with suppress(OSError):
        writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _LINGER_RESET)
    writer.transport.abort()
