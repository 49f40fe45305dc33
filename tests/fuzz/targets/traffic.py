"""Fuzz targets for the gateway and the preview proxy. None of them opens a socket."""

import asyncio
import re
import ssl
from contextlib import suppress
from ipaddress import ip_address
from types import SimpleNamespace

import dns.message
import dns.rcode
import h11

from sandlot.api.previews import messages, urls
from sandlot.gateway import dns_server
from sandlot.gateway.egress_session import EgressDenied, EgressSession, Flow, SharedConfig
from sandlot.gateway.http_proxy import HttpProxy
from sandlot.gateway.policy_evaluator import OperatorRules, Target
from sandlot.gateway.sniff import MAX_SNIFF_BYTES, sniff
from sandlot.model.errors import Invalid, NotFound, SandboxFault
from sandlot.model.network import Policy, normalize_hostname
from tests.fuzz.target import split_chunks, target

HTTP = [
    *"\r\n\t :;,/?#@[]%\0",
    "\r\n",
    "\r\n\r\n",
    "0\r\n\r\n",
    "f" * 17,
    "9" * 30,
    b"\xff",
    "http://",
    "Host: other.test\r\n",
    "Content-Length: 3\r\n",
    "Transfer-Encoding: chunked\r\n",
    "Connection: close, host, upgrade\r\n",
    "Upgrade: h2c\r\n",
    "Expect: 100-continue\r\n",
]
REQUESTS = [
    "GET /a?b HTTP/1.1\r\nHost: site.test:80\r\nAccept: */*\r\n\r\n",
    "PUT http://site.test/ HTTP/1.1\r\nHost: site.test\r\nContent-Length: 2\r\n\r\nhi"
    "GET / HTTP/1.1\r\nHost: other.test\r\n\r\n",
    "POST / HTTP/1.1\r\nHost: site.test\r\nTransfer-Encoding: chunked\r\n\r\n2;a\r\nhi\r\n0\r\nT: v\r\n\r\n",
    "CONNECT site.test:443 HTTP/1.1\r\nHost: site.test\r\n\r\n",
]
RESPONSES = [
    "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 2\r\nSet-Cookie: a=b\r\n\r\nhi",
    "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\nT: v\r\n\r\n",
    "HTTP/1.0 302 Found\r\nLocation: /a\r\n\r\nuntil the end",
]


def _vector(width, data):
    return len(data).to_bytes(width) + data


def _hello(name):
    """Built by hand, because a real ClientHello differs each time."""
    extensions = b"\0\x17\0\0\0\0" + _vector(2, _vector(2, b"\0" + _vector(2, name)))
    body = b"\3\3" + bytes(32) + _vector(1, b"") + _vector(2, b"\xc0\x2f") + _vector(1, b"\0")
    return b"\x16\3\1" + _vector(2, b"\1" + _vector(3, body + _vector(2, extensions)))


_TLS = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)


def _name_by_openssl(data):
    names, incoming = [], ssl.MemoryBIO()
    _TLS.sni_callback = lambda _, name, __: names.append(name)
    incoming.write(data)
    with suppress(ssl.SSLError):
        _TLS.wrap_bio(incoming, ssl.MemoryBIO(), server_side=True).do_handshake()
    return names[0] if names else None


@target(_hello(b"site.test"), _hello(b"A.b."), REQUESTS[0], words=[b"\0\0", b"\x16\3\1\0\1", b"\xff", *HTTP])
def sni(data):
    """More bytes never change the answer, and a real server would read the same name."""
    if opening := sniff(data):
        assert sniff(data + b"\r\nHost: other.test\r\n\r\n") == opening
        if opening.name:
            assert normalize_hostname(opening.name) == opening.name
            assert normalize_hostname(_name_by_openssl(data) or opening.name) == opening.name
    assert sniff(data.ljust(MAX_SNIFF_BYTES, b"A"))


class _FakeConnection:
    """One end of a connection whose peer sends `data` and disconnects."""

    def __init__(self, data):
        self._pieces, self.sent = iter(split_chunks(data)), b""

    async def read(self):
        await asyncio.sleep(0)
        return next(self._pieces, b"")

    async def send(self, data):
        self.sent += data

    async def watch_for_error(self):
        await asyncio.Event().wait()

    receive, send_and_drain = read, send


class _FakeEgressSession:
    """An egress session that reaches only site.test, which replies with `answer`."""

    def __init__(self, answer, waits_for_request):
        self._answer, self._waits_for_request, self.dialled = answer, waits_for_request, []

    async def route(self, name, address, port):
        if name != "site.test":
            raise EgressDenied(Target(name, address, port), "default: deny")
        return [Target(name, None, port)]

    async def dial(self, flow, targets, plain_http=False):
        self.dialled.append(end := _FakeConnection(self._answer))

        async def after_the_request():
            for _ in range(150 * self._waits_for_request):
                await asyncio.sleep(0)
            end.receive = end.read
            return await end.read()

        end.receive = after_the_request
        return end

    def headers_for(self, name, port):
        return {}

    def report_denial(self, *_):
        pass


async def _through_the_gateway(request, answer, waits_for_request=False):
    session, client = _FakeEgressSession(answer, waits_for_request), _FakeConnection(request)
    with suppress(OSError):
        await HttpProxy(session, Flow(client), None).serve()
    assert client.sent[:9] in (b"", b"HTTP/1.1 ")
    return session.dialled


@target(*REQUESTS, words=HTTP)
async def gateway_requests(data):
    """A second parser reads the forwarded bytes as one request, for the allowed host."""
    for server in await _through_the_gateway(data, b"HTTP/1.1 204 \r\nConnection: close\r\n\r\n", True):
        reader = messages.HttpReader(_FakeConnection(server.sent))
        with suppress(Invalid):
            head = await reader.request()
            assert normalize_hostname(head.get("host").partition(":")[0]) == "site.test"
            async for _ in reader.body(head.length):
                pass
            assert not reader.buffer + await reader._source.read()


@target(*RESPONSES, words=HTTP)
async def gateway_answers(data):
    if not re.search(rb"[0-9]{7}", data):  # a body so large is not read, but spliced between sockets
        await _through_the_gateway(REQUESTS[0].encode(), data)


def _query(name, kind, **options):
    return dns.message.make_query(name, kind, id=1, **options).to_wire()


@target(
    _query("site.test", "A", use_edns=0),
    _query(f"{'a' * 63}.{'b' * 63}.{'c' * 63}.site.test", "TXT"),
    _query("other.test", "AAAA"),
    words=[b"\xc0\x0c", b"\xc0", b"\0", b"\x3f", b"\1.", b"\0\xff", b"\1*", b"\1\\"],
)
async def gateway_dns(data):
    """Only allowed names are resolved, and each response fits in its datagram."""
    asked = []

    async def resolve(name, optional):
        asked.append(name)
        return [ip_address(f"192.0.2.{n}") for n in range(60)]

    async def query(name, kind):
        asked.append(name)
        return dns.message.Message()

    session = EgressSession(lambda refusal: None)
    policy = Policy(default="deny", allow=("site.test", "*.site.test"))
    session.apply_policy(SharedConfig(OperatorRules(), 1, None, None, None), policy, False)
    session.resolver_for = lambda name: SimpleNamespace(resolve=resolve, query=query)
    if answer := await dns_server.answer_query(session, data):
        response = dns.message.from_wire(answer)
        assert len(answer) <= 512 and answer[:2] == data[:2]
        if asked:
            assert [label.lower() for label in response.question[0].name[-3:]] == [b"site", b"test", b""]


async def _reserialize(reader, head, first):
    """A forwarded head parses to the same value, and has no line that the original lacked."""
    body = b"".join([data async for data in reader.body(head.length)])
    headers = [(name, value) for _, name, value in head.end_to_end()]
    written = first([*headers, ("Content-Length", str(len(body)))])
    assert written.count(b"\n") == written.count(b"\r") == len(headers) + 3
    return written + body, body


@target(*REQUESTS, words=HTTP)
async def preview_requests(data):
    reader = messages.HttpReader(_FakeConnection(data))
    with suppress(Invalid):
        head = await reader.request()
        written, body = await _reserialize(
            reader, head, lambda headers: messages.encode_request_head(head.method, head.target, headers)
        )
        program, seen = h11.Connection(h11.SERVER, 1 << 20), b""
        program.receive_data(written)
        with suppress(h11.RemoteProtocolError):  # to refuse it is no harm
            while not isinstance(event := program.next_event(), h11.EndOfMessage):
                assert event is not h11.NEED_DATA
                seen += getattr(event, "data", b"")
            assert (seen, program.trailing_data[0]) == (body, b"")


@target(*RESPONSES, words=HTTP)
async def preview_answers(data):
    reader = messages.UpstreamReader(_FakeConnection(data))
    with suppress(SandboxFault):
        head = await reader.response("GET")
        await _reserialize(reader, head, lambda headers: messages.encode_response_head(head.status, headers))


@target(
    f"80-{'a' * 32}.localhost:1 /?a=b&sandlot_token=t",
    f"[::1]:80 /65535-{'0' * 32}/a?b",
    words=[*"&=?/-.", urls.TOKEN_PARAMETER],
)
def preview_addresses(data):
    host, _, path = data.decode("latin-1").partition(" ")
    with suppress(Invalid, NotFound):
        address = urls.parse_address("http", host, path)
        names = [pair.partition("=")[0] for pair in address.target.partition("?")[2].split("&")]
        assert 0 < address.port < 65536 and urls.TOKEN_PARAMETER not in names
