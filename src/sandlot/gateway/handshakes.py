"""Delays a sandbox's TCP handshake until the destination answers, so that a closed port is refused.

A listening socket completes every handshake automatically. So a BPF filter on the listener drops SYNs from
the veths, and a raw socket receives a copy of each. To accept a connection, the gateway replays the SYN over
loopback, which the filter allows. To refuse it, the gateway sends a reset.
"""

import asyncio
import ctypes
import socket
import struct
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple, Self

from sandlot.gateway.netlink import LOOPBACK
from sandlot.gateway.sockets import TcpStream

MAX_SYN = 1 << 16

_SYN, _RST, _ACK = 2, 4, 16
_IP = struct.Struct("!BxH4xBB2x4s4s")  # version, length, time to live, protocol, source, destination
_TCP = struct.Struct("!HHIIBBH4x")  # ports, sequence, acknowledgement, offset, flags, window
_CHECKSUM_OFFSET = 16
_COMPLETION_TIMEOUT = 10  # seconds; the client may have given up while the destination was dialled

# Classic BPF, as in linux/filter.h. An instruction is a code, two jumps and a constant.
_SO_ATTACH_FILTER = 26
_LOAD_WORD, _LOAD_BYTE, _LOAD_BYTE_AFTER_X, _LOAD_X_IP_LENGTH = 0x20, 0x30, 0x50, 0xB1
_AND, _IF_EQUAL, _RETURN = 0x54, 0x15, 0x06
_INTERFACE, _FLAGS_OFFSET, _KEEP_PACKET = 0xFFFFF008, 13, 0xFFFFFFFF
_Instruction = tuple[int, int, int, int]


def divert_syns(listener: socket.socket, raw: socket.socket) -> None:
    """Deliver SYNs from the veths only to `raw`."""
    # The listener's filter sees no IP header.
    _attach_filter(listener, [(_LOAD_BYTE, 0, 0, _FLAGS_OFFSET)], syn=0, other=_KEEP_PACKET)
    _attach_filter(
        raw,
        [(_LOAD_X_IP_LENGTH, 0, 0, 0), (_LOAD_BYTE_AFTER_X, 0, 0, _FLAGS_OFFSET)],
        syn=_KEEP_PACKET,
        other=0,
    )


def _attach_filter(target: socket.socket, load_flags: Sequence[_Instruction], syn: int, other: int) -> None:
    """Attach a filter that keeps `syn` bytes of a SYN from a veth, and `other` bytes of other packets."""
    program = [
        *load_flags,
        (_AND, 0, 0, _SYN | _RST | _ACK),
        (_IF_EQUAL, 0, 3, _SYN),
        (_LOAD_WORD, 0, 0, _INTERFACE),
        (_IF_EQUAL, 1, 0, LOOPBACK),
        (_RETURN, 0, 0, syn),
        (_RETURN, 0, 0, other),
    ]
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *each) for each in program))
    pointer = struct.pack("HP", len(program), ctypes.addressof(code))
    target.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, pointer)


class Endpoints(NamedTuple):
    client: tuple[str, int]
    server: tuple[str, int]


class Syn(NamedTuple):
    endpoints: Endpoints
    sequence: int
    header: bytes  # the TCP header with options. Any payload is dropped, and the client resends it

    @classmethod
    def parse(cls, packet: bytes) -> Self | None:
        """Parse a SYN packet. The kernel has validated the IP header, but not the TCP header."""
        segment = packet[(packet[0] & 15) * 4 :]
        if len(segment) < _TCP.size:
            return None
        *_, source, destination = _IP.unpack_from(packet)
        source_port, port, sequence, _, offset, _, _ = _TCP.unpack_from(segment)
        if not _TCP.size <= (length := (offset >> 4) * 4) <= len(segment):
            return None
        endpoints = Endpoints((socket.inet_ntoa(source), source_port), (socket.inet_ntoa(destination), port))
        return cls(endpoints, sequence, segment[:length])


class HeldHandshake:
    def __init__(self, raw: socket.socket, syn: Syn) -> None:
        self._raw = raw
        self._syn = syn
        self._released = False
        self._client: TcpStream | None = None
        self._accepted = asyncio.Event()

    def absorb_retransmit(self, syn: Syn) -> bool:
        """Handle another SYN with the same endpoints. Return False if it starts a new connection."""
        if self._client:
            return syn.sequence == self._syn.sequence
        self._syn = syn
        if self._released:
            self._replay_syn()
        return True

    async def complete(self) -> TcpStream:
        """Let the client's `connect` succeed. Raises TimeoutError if the client has given up."""
        self._replay_syn()
        async with asyncio.timeout(_COMPLETION_TIMEOUT):
            await self._accepted.wait()
        assert self._client
        return self._client

    def accept(self, client: TcpStream) -> bool:
        """Take the accepted connection. Return False if this handshake does not expect one."""
        if self._client or not self._released:
            return False
        self._client = client
        self._accepted.set()
        return True

    def close(self) -> None:
        """Close the connection, or refuse it if the handshake is not complete."""
        if self._client:
            self._client.close()
            return
        (client, client_port), (server, port) = self._syn.endpoints
        acknowledged = (self._syn.sequence + 1) % 2**32
        reset = _TCP.pack(port, client_port, 0, acknowledged, _TCP.size << 2, _RST | _ACK, 0)
        self._send_segment(server, client, reset, via=client)

    def _replay_syn(self) -> None:
        self._released = True
        (client, _), (server, _) = self._syn.endpoints
        self._send_segment(client, server, self._syn.header, via="127.0.0.1")

    def _send_segment(self, source: str, destination: str, segment: bytes, via: str) -> None:
        """Send a TCP segment by the route to `via`. Recompute the checksum: on a veth it is left partial."""
        addresses = socket.inet_aton(source), socket.inet_aton(destination)
        before, after = segment[:_CHECKSUM_OFFSET], segment[_CHECKSUM_OFFSET + 2 :]
        covered = b"".join([*addresses, struct.pack("!HH", socket.IPPROTO_TCP, len(segment)), before, after])
        checksum = (-int.from_bytes(covered) % 0xFFFF).to_bytes(2)
        ip = _IP.pack(0x45, _IP.size + len(segment), 64, socket.IPPROTO_TCP, *addresses)
        with suppress(OSError):  # the veth is gone, or a buffer is full and the client will retry
            self._raw.sendto(ip + before + checksum + after, (via, 0))
