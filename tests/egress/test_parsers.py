"""The gateway's parsers, with arbitrary bytes from a sandbox."""

import socket
import ssl
from contextlib import closing, suppress
from functools import cache

import dns.message
import dns.rcode
from hypothesis import given
from hypothesis import strategies as st

from sandlot.gateway import dns_server
from sandlot.gateway.egress_session import EgressSession, Flow, SharedConfig
from sandlot.gateway.http_proxy import HttpProxy
from sandlot.gateway.netlink import Netlink
from sandlot.gateway.policy_evaluator import OperatorRules
from sandlot.gateway.sniff import MAX_SNIFF_BYTES, ProtocolKind, SniffResult, sniff
from sandlot.gateway.sockets import TcpStream
from sandlot.model.network import Policy, normalize_hostname

REQUEST = b"GET /a HTTP/1.1\r\nAccept: */*\r\nhOsT: Site.test.:80 \r\n\r\n"
QUERY = dns.message.make_query("site.test", "A", use_edns=0, id=1).to_wire()


@cache
def hello(name):
    outgoing = ssl.MemoryBIO()
    with suppress(ssl.SSLWantReadError):
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).wrap_bio(
            ssl.MemoryBIO(), outgoing, False, name
        ).do_handshake()
    return outgoing.read()


def denying(routes=None):
    session = EgressSession(lambda refusal: None)
    session.apply_policy(SharedConfig(OperatorRules(), 1, None, routes, None), Policy(default="deny"), False)
    session.resolver_for = session.dial = None  # using either would be an error
    return session


@st.composite
def damaged(draw, whole):
    data = bytearray(whole)
    for at, length, new in draw(
        st.lists(st.tuples(st.integers(0, 250), st.integers(0, 3), st.binary(max_size=3)))
    ):
        data[at % len(whole) : at % len(whole) + length] = new
    return bytes(data)


@given(st.integers(32, 600))
def test_a_name_is_found_however_the_first_bytes_are_split(size):
    body = hello("site.test")[5:]
    parts = [body[at : at + size] for at in range(0, len(body), size)]
    records = b"".join(b"\x16\3\1" + len(part).to_bytes(2) + part for part in parts)
    for data, kind in (records, ProtocolKind.TLS), (REQUEST, ProtocolKind.HTTP):
        assert sniff(data) == sniff(data + b"more") == SniffResult(kind, "site.test")
        assert sniff(data[: size % len(data)]) is None


@given(damaged(hello("site.test")) | damaged(REQUEST) | st.binary())
def test_sniffing_any_bytes_gives_a_stable_result_within_the_limit(data):
    if opening := sniff(data):
        assert opening.name is None or normalize_hostname(opening.name) == opening.name
        assert sniff(data + b"\r\nHost: other.test\r\n\r\n") == opening
    assert sniff(data.ljust(MAX_SNIFF_BYTES, b"A"))


def test_two_names_or_an_address_count_as_none():
    assert sniff(REQUEST.replace(b"Accept", b"Host")) == SniffResult(ProtocolKind.HTTP)
    assert sniff(REQUEST.replace(b"Site.test.", b"0x7f.1")) == SniffResult(ProtocolKind.HTTP)
    assert sniff(hello("11.0.0.1")) == SniffResult(ProtocolKind.TLS)


@given(damaged(QUERY) | st.binary(max_size=2000))
async def test_any_query_under_deny_gets_no_record(data):
    if answer := await dns_server.answer_query(denying(), data):
        response = dns.message.from_wire(answer)
        assert response.rcode() in (dns.rcode.NXDOMAIN, dns.rcode.NOTIMP)
        assert (answer[:2], response.answer) == (data[:2], [])


@given(damaged(REQUEST) | damaged(b"CONNECT [::1]:443 HTTP/1.1\r\nHost: a\r\n\r\n") | st.binary(min_size=1))
async def test_any_proxy_request_is_rejected_under_deny(data):
    with socket.create_server(("127.0.0.1", 0)) as listener, Netlink() as routes:
        client, wire = socket.create_connection(listener.getsockname()), TcpStream(listener.accept()[0])
        with client, closing(wire):
            client.sendall(data)
            client.shutdown(socket.SHUT_WR)
            assert await HttpProxy(denying(routes), Flow(wire), None).serve() is None
            assert client.recv(12) in (b"HTTP/1.1 400", b"HTTP/1.1 403", b"")
