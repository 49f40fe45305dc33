"""A network namespace for skopeo. Its only exit is a SOCKS proxy that lets the core check each connection.

A registry can name other hosts for tokens and blobs, so checking the host in the image's name is not enough.
"""

import asyncio
import fcntl
import os
import socket
import struct
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, closing, suppress
from ipaddress import ip_address

from sandlot.backends.images import RemoteImage, run_shielded
from sandlot.backends.local import syscalls as sys
from sandlot.backends.local.runtime.launch import run_in_new_thread
from sandlot.model.images import Progress

_SIOCSIFFLAGS, _IFF_UP = 0x8914, 1
_Target = tuple[str, int] | None  # where a listener forwards to; None for the SOCKS proxy


class PullNamespace:
    namespace: int
    env: dict[str, str]
    last_error = ""  # why the last connection failed

    def __init__(self, remote: RemoteImage, progress: Progress) -> None:
        self._remote = remote
        self._progress = progress

    @asynccontextmanager
    async def open(self) -> AsyncIterator[None]:
        with ExitStack() as stack:
            listeners = await run_shielded(run_in_new_thread(lambda: self._build(stack)))
            jobs: set[asyncio.Task[None]] = set()
            jobs |= {asyncio.create_task(self._accept(*each, jobs)) for each in listeners.items()}
            try:
                yield
            finally:
                for job in jobs:
                    job.cancel()
                await run_shielded(asyncio.wait(jobs))

    def _build(self, stack: ExitStack) -> dict[socket.socket, _Target]:
        sys.unshare(sys.CLONE_NEWNET)
        self.namespace = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
        stack.callback(os.close, self.namespace)
        with socket.socket() as control:
            fcntl.ioctl(control, _SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", _IFF_UP))
        listeners: dict[socket.socket, _Target] = {}
        # Go never uses a proxy for loopback, so listen on a loopback registry's own address and forward.
        for host, port in self._remote.private:
            with suppress(ValueError, OSError):  # a host name, or a duplicate address
                address = ip_address("127.0.0.1" if host == "localhost" else host)
                if address.is_loopback:
                    family = socket.AF_INET if address.version == 4 else socket.AF_INET6
                    listener = socket.create_server((str(address), port), family=family)
                    listeners[stack.enter_context(listener)] = host, port
        proxy = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        self.env = dict.fromkeys(
            ("HTTP_PROXY", "HTTPS_PROXY"), f"socks5://127.0.0.1:{proxy.getsockname()[1]}"
        )
        return listeners | {proxy: None}

    async def _accept(self, listener: socket.socket, target: _Target, jobs: set[asyncio.Task[None]]) -> None:
        listener.setblocking(False)
        while True:
            connection, _ = await asyncio.get_running_loop().sock_accept(listener)
            jobs.add(job := asyncio.create_task(self._serve(connection, target)))
            job.add_done_callback(jobs.discard)

    async def _serve(self, connection: socket.socket, target: _Target) -> None:
        with suppress(OSError, EOFError, ValueError):
            reader, writer = await asyncio.open_connection(sock=connection)
            with closing(writer):
                host, port = target or await _socks_request(reader, writer)
                try:
                    remote_reader, remote_writer = await self._remote.dial(host, port)
                except OSError as error:
                    self.last_error = f"{host}:{port}: {error.strerror or error}"
                    return
                self.last_error = ""
                with closing(remote_writer):
                    if not target:
                        writer.write(b"\5\0\0\1" + bytes(6))
                    await asyncio.gather(
                        self._relay(reader, remote_writer), self._relay(remote_reader, writer, 1)
                    )

    async def _relay(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, weight: int = 0
    ) -> None:
        # uvloop raises RuntimeError for a closed transport.
        with closing(writer), suppress(OSError, RuntimeError):
            while data := await reader.read(1 << 18):
                self._progress.downloaded_bytes += weight * len(data)
                writer.write(data)
                await writer.drain()


async def _socks_request(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> tuple[str, int]:
    """Read a SOCKS5 request (RFC 1928, no authentication), and return its host and port."""
    await reader.readexactly((await reader.readexactly(2))[1])
    writer.write(b"\5\0")
    kind = (await reader.readexactly(4))[3]
    if kind == 3:
        host = (await reader.readexactly((await reader.readexactly(1))[0])).decode("ascii").lower()
    else:
        host = str(ip_address(await reader.readexactly(4 if kind == 1 else 16)))
    return host, int.from_bytes(await reader.readexactly(2))
