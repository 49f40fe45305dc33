"""Answers sandboxes' DNS queries, whichever DNS server they were sent to."""

import asyncio

import dns.exception
import dns.flags
import dns.message
import dns.opcode
import dns.rcode
import dns.rdataclass
import dns.rdatatype
import dns.rrset

from sandlot.gateway.egress_session import EgressSession
from sandlot.gateway.policy_evaluator import Target
from sandlot.gateway.protocol import GATEWAY_ADDRESS, GATEWAY_NAME
from sandlot.gateway.resolver import NoAnswer
from sandlot.gateway.sockets import TcpStream
from sandlot.model.addresses import BENCHMARK_NETWORK, Address
from sandlot.model.network import normalize_hostname

MAX_QUERY = 1024

_TTL = 30  # seconds
_IDLE_TIMEOUT = 10


async def answer_query(session: EgressSession, data: bytes, *, datagram: bool = True) -> bytes | None:
    """Return the response, or None if `data` is not a valid query."""
    try:
        query = dns.message.from_wire(data[:MAX_QUERY], question_only=True)
        if query.opcode() != dns.opcode.QUERY or len(query.question) != 1:
            return None
        response = dns.message.make_response(query, recursion_available=True)
    except (dns.exception.DNSException, ValueError):
        return None
    try:
        response.set_rcode(await _fill_response(session, response))
    except NoAnswer:
        response.set_rcode(dns.rcode.SERVFAIL)
    return response.to_wire(max_size=512 if datagram else 65535, prefer_truncation=True, want_shuffle=False)


async def serve_tcp(session: EgressSession, client: TcpStream) -> None:
    async def read(count: int) -> bytes:
        data = b""
        while len(data) < count and (more := await client.receive(count - len(data))):
            data += more
        return data

    while True:
        async with asyncio.timeout(_IDLE_TIMEOUT):
            query = await read(min(int.from_bytes(await read(2)), MAX_QUERY))
        if not (response := await answer_query(session, query, datagram=False)):
            return client.shutdown_write()
        await client.send(len(response).to_bytes(2) + response)


async def _fill_response(session: EgressSession, response: dns.message.Message) -> dns.rcode.Rcode:
    question = response.question[0]
    kind, name = question.rdtype, normalize_hostname(question.name.to_text())
    if question.rdclass != dns.rdataclass.IN or dns.rdatatype.is_metatype(kind):
        return dns.rcode.NOTIMP
    if not name:
        return dns.rcode.NXDOMAIN
    if name != GATEWAY_NAME and not (verdict := session.evaluator.decide_lookup(name)).allowed:
        session.report_denial(Target(name, None, 0), verdict.rule, "dns")
        return dns.rcode.NXDOMAIN
    # HTTPS records carry Encrypted Client Hello keys, with which a client could hide the host name.
    if kind not in (dns.rdatatype.A, dns.rdatatype.AAAA, dns.rdatatype.HTTPS) and name != GATEWAY_NAME:
        upstream = await session.resolver_for(name).query(name, kind)
        response.answer = upstream.answer
        return upstream.rcode()

    addresses = await _answer_addresses(session, name)
    if addresses and kind == dns.rdatatype.A:
        for address in addresses:
            session.record_name(name, address)
        response.answer = [dns.rrset.from_text(question.name, _TTL, "IN", kind, *map(str, addresses))]
    return dns.rcode.NOERROR if addresses else dns.rcode.NXDOMAIN


async def _answer_addresses(session: EgressSession, name: str) -> list[Address]:
    """Resolve a name. Use a synthetic address if no real one is usable, or only the proxy can resolve it."""
    if name == GATEWAY_NAME:
        return [GATEWAY_ADDRESS]
    found = await session.lookup(name, None)
    usable = [it for it in found or () if _is_usable(it)]
    return usable if usable or found == [] else [session.synthetic_address(name)]


def _is_usable(address: Address) -> bool:
    """Whether a sandbox can dial it. A sandbox has no IPv6, its own loopback, and a veth in 198.18.0.0/15."""
    return address.version == 4 and not (
        address.is_loopback or address.is_unspecified or address in BENCHMARK_NETWORK
    )
