"""The connections that carry image pulls through the upstream proxy."""

import asyncio
from contextlib import closing

from sandlot.model.proxy import ProxyServer, UpstreamProxy
from sandlot.outbound import tunnels


async def refuse_and_quote(reader, writer):
    """Answer as Squid does when it is configured to hide its own headers."""
    with closing(writer):
        request = await reader.readuntil(b"\r\n\r\n")
        writer.write(b"HTTP/1.1 403 Forbidden\r\nContent-Length: %d\r\n\r\n%s" % (len(request), request))


def test_an_error_page_does_not_show_the_password():
    async def pull():
        async with await asyncio.start_server(refuse_and_quote, "127.0.0.1", 0) as listener:
            server = ProxyServer.parse(f"me:s3cret@127.0.0.1:{listener.sockets[0].getsockname()[1]}")
            proxy = UpstreamProxy(server, server)
            reader, writer = await tunnels.open_connection(proxy, "registry.test", 80, False)
            with closing(writer):
                writer.write(b"GET /v2/ HTTP/1.1\r\nHost: registry.test\r\n\r\n")
                return server.token, (await reader.read()).decode()

    token, answer = asyncio.run(pull())
    head, _, body = answer.partition("\r\n\r\n")
    assert token not in answer and "Basic ***" in body
    assert head.startswith("HTTP/1.1 403") and f"content-length: {len(body)}\r\n" in head
