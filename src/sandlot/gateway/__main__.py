"""The gateway's process. It lives in the host's network, and listens in the namespace that sandboxes link to.

Its first argument is the id to run as. The rest tell it apart from the gateways of other data directories.
"""

import asyncio
import json
import socket
import struct
import sys
import traceback
from collections import deque
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from importlib.metadata import version
from ipaddress import IPv4Address
from typing import Any

import uvloop

from sandlot.gateway import connection, name_service, protocol
from sandlot.gateway.authority import Authority, Trust
from sandlot.gateway.handshakes import MAX_SYN, Ends, Handshake, Syn
from sandlot.gateway.netlink import Netlink
from sandlot.gateway.passage import Passage, Shared
from sandlot.gateway.privilege import give_up_root
from sandlot.gateway.verdicts import Bounds, Target, parsed
from sandlot.gateway.wire import Wire, ready
from sandlot.model.network import Policy, Refusal
from sandlot.model.proxy import UpstreamProxy

_IP_PKTINFO = 8
_PKTINFO = struct.Struct("=i4s4s")  # in_pktinfo: link, the address to answer from, the address asked
_NOTES_KEPT = 4096  # while no server listens


class Gateway:
    _shared: Shared

    def __init__(self) -> None:
        self._passages: dict[str, Passage] = {}  # by the sandbox's address, which only its link can send from
        self._handshakes: dict[Ends, Handshake] = {}  # each stays until its connection ends
        self._routes = Netlink()
        self._trust = Trust()
        self._notes: deque[bytes] = deque(maxlen=_NOTES_KEPT)
        self._noted = asyncio.Event()
        self._hello = protocol.line("hello", version=protocol.VERSION, release=version("sandlot"))

    async def run(self) -> None:
        """Until there is neither a server nor a sandbox to serve."""
        asyncio.get_running_loop().set_exception_handler(self._note_fault)
        numbers = protocol.CONTROL_FD, protocol.STREAMS_FD, protocol.QUERIES_FD, protocol.HANDSHAKES_FD
        control, streams, queries, raw = sockets = [socket.socket(fileno=fd) for fd in numbers]
        for each in sockets:
            each.setblocking(False)
        queries.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)
        async with asyncio.TaskGroup() as group:
            jobs = self._receive_syns(raw), self._accept(streams), self._answer(queries)
            serving = [group.create_task(job) for job in jobs]
            while True:
                await ready(control)
                with suppress(OSError):
                    await self._obey(control.accept()[0])
                if not self._passages:
                    break
            for task in serving:
                task.cancel()

    # The sandboxes' side

    async def _receive_syns(self, raw: socket.socket) -> None:
        while True:
            await ready(raw)
            with suppress(OSError):
                for _ in range(32):
                    if syn := Syn.parse(raw.recv(MAX_SYN)):
                        self._begin(raw, syn)

    def _begin(self, raw: socket.socket, syn: Syn) -> None:
        if (earlier := self._handshakes.get(syn.ends)) and earlier.absorbs(syn):
            return

        def close() -> None:
            if self._handshakes.get(syn.ends) is handshake:
                del self._handshakes[syn.ends]
            handshake.close()

        handshake = self._handshakes[syn.ends] = Handshake(raw, syn)
        (source, _), (address, port) = syn.ends
        if not (passage := self._passages.get(source)):
            close()
            return
        asked = Target(None, IPv4Address(address), port)
        passage.carry(asked, partial(connection.serve, passage, asked=asked, handshake=handshake), close)

    async def _accept(self, listener: socket.socket) -> None:
        while True:
            await ready(listener)
            try:
                accepted, source = listener.accept()
            except OSError:  # out of descriptors, most likely
                await asyncio.sleep(0.05)
                continue
            client = Wire(accepted)
            handshake = self._handshakes.get(Ends(source, accepted.getsockname()))
            if not (handshake and handshake.accept(client)):
                client.close()

    async def _answer(self, listener: socket.socket) -> None:
        async def reply(passage: Passage, query: bytes, source: tuple[str, int], asked: bytes) -> None:
            if response := await name_service.answer(passage, query):
                origin = socket.IPPROTO_IP, _IP_PKTINFO, _PKTINFO.pack(0, asked, bytes(4))
                with suppress(OSError):
                    listener.sendmsg([response], [origin], 0, source)

        while True:
            await ready(listener)
            with suppress(OSError):
                for _ in range(32):
                    query, (about,), _, source = listener.recvmsg(name_service.MAX_QUERY, 64)
                    if passage := self._passages.get(source[0]):
                        passage.answer(partial(reply, passage, query, source, _PKTINFO.unpack(about[2])[2]))

    # The server's side

    async def _obey(self, server: socket.socket) -> None:
        reader, writer = await asyncio.open_unix_connection(sock=server, limit=protocol.MAX_LINE)
        writer.write(self._hello)
        telling = None
        orders = {"configure": self._configure, "attach": self._attach, "detach": self._detach, "ping": dict}
        try:
            while (line := await reader.readline()).endswith(b"\n"):
                order = json.loads(line)
                orders[order.pop("op")](**order)  # type: ignore[operator]
                await asyncio.sleep(0)  # for the connections that it cut to end
                if writer.is_closing():
                    break
                writer.write(protocol.line("done"))
                telling = telling or asyncio.create_task(self._tell(writer))
        finally:
            if telling:
                telling.cancel()
            writer.close()

    def _configure(
        self,
        open: list[str],
        deny: list[str],
        max_connections: int,
        authority: str,
        keep: list[str],
        proxy: dict[str, Any] | None = None,
    ) -> None:
        bounds = Bounds(parsed(open), parsed(deny))
        signer = Authority(bytes.fromhex(authority))
        upstream = UpstreamProxy.from_dict(proxy) if proxy else UpstreamProxy()
        self._shared = Shared(bounds, max_connections, signer, self._routes, self._trust, upstream)
        for address in self._passages.keys() - keep:
            self._detach(address)

    def _attach(self, address: str, machine: str, policy: dict[str, Any], privileged: bool) -> None:
        def report(refusal: Refusal) -> None:
            self._note(protocol.line("refusal", machine=machine, refusal=asdict(refusal)))

        if address not in self._passages:
            self._passages[address] = Passage(report)
        self._passages[address].enforce(self._shared, Policy(**policy), privileged)

    def _detach(self, address: str) -> None:
        if passage := self._passages.pop(address, None):
            passage.close()

    def _note(self, line: bytes) -> None:
        self._notes.append(line)
        self._noted.set()

    def _note_fault(self, _: object, context: dict[str, Any]) -> None:
        """Without the error's own words, which could quote a secret."""
        error = context.get("exception")
        where = "".join(traceback.format_tb(error.__traceback__)) if error else context["message"]
        self._note(protocol.line("fault", text=f"{type(error).__name__}\n{where}"))

    async def _tell(self, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError):
            while not writer.is_closing():
                if self._notes:
                    writer.write(self._notes.popleft())
                    await writer.drain()
                else:
                    self._noted.clear()
                    await self._noted.wait()


if __name__ == "__main__":
    gateway = Gateway()
    give_up_root(int(sys.argv[1]))
    uvloop.run(gateway.run())
