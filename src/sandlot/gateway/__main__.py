"""The gateway process. It runs in the host's network namespace and listens in the sandboxes' one.

The first argument is the uid to run as. The others distinguish it from gateways of other data directories.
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

from sandlot.gateway import connection, dns_server, protocol
from sandlot.gateway.certificate_authority import CertificateAuthority, TrustStore
from sandlot.gateway.egress_session import EgressSession, SharedConfig
from sandlot.gateway.handshakes import MAX_SYN, Endpoints, HeldHandshake, Syn
from sandlot.gateway.netlink import Netlink
from sandlot.gateway.policy_evaluator import OperatorRules, Target, parse_rules
from sandlot.gateway.privilege import drop_privileges
from sandlot.gateway.sockets import TcpStream, wait_ready
from sandlot.model.network import EgressDenial, Policy
from sandlot.model.proxy import UpstreamProxy

_IP_PKTINFO = 8
_PKTINFO = struct.Struct("=i4s4s")  # in_pktinfo: interface, reply source address, destination address
_MAX_QUEUED_MESSAGES = 4096  # while no server is connected


class Gateway:
    _shared: SharedConfig

    def __init__(self) -> None:
        # By sandbox address. Only a sandbox's own veth can send from its address.
        self._sessions: dict[str, EgressSession] = {}
        self._handshakes: dict[Endpoints, HeldHandshake] = {}  # each stays until its connection ends
        self._routes = Netlink()
        self._trust = TrustStore()
        self._queued_messages: deque[bytes] = deque(maxlen=_MAX_QUEUED_MESSAGES)
        self._message_queued = asyncio.Event()
        self._hello = protocol.encode_message("hello", version=protocol.VERSION, release=version("sandlot"))

    async def run(self) -> None:
        """Serve until no server is connected and no sandbox is attached."""
        asyncio.get_running_loop().set_exception_handler(self._report_exception)
        fds = protocol.CONTROL_FD, protocol.TCP_FD, protocol.DNS_FD, protocol.RAW_FD
        control, tcp_listener, dns_listener, raw = sockets = [socket.socket(fileno=fd) for fd in fds]
        for sock in sockets:
            sock.setblocking(False)
        dns_listener.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)
        async with asyncio.TaskGroup() as group:
            jobs = (
                self._receive_syns(raw),
                self._accept_connections(tcp_listener),
                self._serve_dns(dns_listener),
            )
            serving = [group.create_task(job) for job in jobs]
            while True:
                await wait_ready(control)
                with suppress(OSError):
                    await self._serve_control(control.accept()[0])
                if not self._sessions:
                    break
            for task in serving:
                task.cancel()

    # Traffic from sandboxes

    async def _receive_syns(self, raw: socket.socket) -> None:
        while True:
            await wait_ready(raw)
            with suppress(OSError):
                for _ in range(32):
                    if syn := Syn.parse(raw.recv(MAX_SYN)):
                        self._handle_syn(raw, syn)

    def _handle_syn(self, raw: socket.socket, syn: Syn) -> None:
        if (earlier := self._handshakes.get(syn.endpoints)) and earlier.absorb_retransmit(syn):
            return

        def close() -> None:
            if self._handshakes.get(syn.endpoints) is handshake:
                del self._handshakes[syn.endpoints]
            handshake.close()

        handshake = self._handshakes[syn.endpoints] = HeldHandshake(raw, syn)
        (source, _), (address, port) = syn.endpoints
        if not (session := self._sessions.get(source)):
            close()
            return
        requested = Target(None, IPv4Address(address), port)
        session.start_flow(
            requested, partial(connection.serve, session, requested=requested, handshake=handshake), close
        )

    async def _accept_connections(self, listener: socket.socket) -> None:
        while True:
            await wait_ready(listener)
            try:
                accepted, source = listener.accept()
            except OSError:  # out of descriptors, most likely
                await asyncio.sleep(0.05)
                continue
            client = TcpStream(accepted)
            handshake = self._handshakes.get(Endpoints(source, accepted.getsockname()))
            if not (handshake and handshake.accept(client)):
                client.close()

    async def _serve_dns(self, listener: socket.socket) -> None:
        async def reply(
            session: EgressSession, query: bytes, source: tuple[str, int], requested: bytes
        ) -> None:
            if response := await dns_server.answer_query(session, query):
                origin = socket.IPPROTO_IP, _IP_PKTINFO, _PKTINFO.pack(0, requested, bytes(4))
                with suppress(OSError):
                    listener.sendmsg([response], [origin], 0, source)

        while True:
            await wait_ready(listener)
            with suppress(OSError):
                for _ in range(32):
                    query, (ancillary,), _, source = listener.recvmsg(dns_server.MAX_QUERY, 64)
                    if session := self._sessions.get(source[0]):
                        session.start_query(
                            partial(reply, session, query, source, _PKTINFO.unpack(ancillary[2])[2])
                        )

    # Commands from the server

    async def _serve_control(self, server: socket.socket) -> None:
        reader, writer = await asyncio.open_unix_connection(sock=server, limit=protocol.MAX_LINE)
        writer.write(self._hello)
        sender_task = None
        handlers = {
            "configure": self._configure,
            "attach": self._attach,
            "detach": self._detach,
            "ping": dict,
        }
        try:
            while (line := await reader.readline()).endswith(b"\n"):
                command = json.loads(line)
                handlers[command.pop("op")](**command)  # type: ignore[operator]
                await asyncio.sleep(0)  # let the connections that the command cancelled close
                if writer.is_closing():
                    break
                writer.write(protocol.encode_message("done"))
                sender_task = sender_task or asyncio.create_task(self._send_messages(writer))
        finally:
            if sender_task:
                sender_task.cancel()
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
        operator_rules = OperatorRules(parse_rules(open), parse_rules(deny))
        signer = CertificateAuthority(bytes.fromhex(authority))
        upstream = UpstreamProxy.from_dict(proxy) if proxy else UpstreamProxy()
        self._shared = SharedConfig(
            operator_rules, max_connections, signer, self._routes, self._trust, upstream
        )
        for address in self._sessions.keys() - keep:
            self._detach(address)

    def _attach(self, address: str, machine: str, policy: dict[str, Any], privileged: bool) -> None:
        def report(denial: EgressDenial) -> None:
            self._queue_message(protocol.encode_message("refusal", machine=machine, refusal=asdict(denial)))

        if address not in self._sessions:
            self._sessions[address] = EgressSession(report)
        self._sessions[address].apply_policy(self._shared, Policy(**policy), privileged)

    def _detach(self, address: str) -> None:
        if session := self._sessions.pop(address, None):
            session.close()

    def _queue_message(self, line: bytes) -> None:
        self._queued_messages.append(line)
        self._message_queued.set()

    def _report_exception(self, _: object, context: dict[str, Any]) -> None:
        """Report an exception to the server. Omit its message, which could contain a secret."""
        error = context.get("exception")
        where = "".join(traceback.format_tb(error.__traceback__)) if error else context["message"]
        self._queue_message(protocol.encode_message("fault", text=f"{type(error).__name__}\n{where}"))

    async def _send_messages(self, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError):
            while not writer.is_closing():
                if self._queued_messages:
                    writer.write(self._queued_messages.popleft())
                    await writer.drain()
                else:
                    self._message_queued.clear()
                    await self._message_queued.wait()


if __name__ == "__main__":
    gateway = Gateway()
    drop_privileges(int(sys.argv[1]))
    uvloop.run(gateway.run())
