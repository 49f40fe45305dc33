"""Sends one HTTP request with time and size limits. Redirects are not followed."""

import asyncio
import ssl
from collections.abc import Mapping
from contextlib import aclosing, suppress
from dataclasses import dataclass, field
from functools import cache

import httpx2

from sandlot.model.addresses import Address
from sandlot.model.proxy import ProxyError, UpstreamProxy, check_response
from sandlot.outbound.destinations import AddressPolicy, Route, find_route, resolve
from sandlot.settings import trust

DIRECT = UpstreamProxy()

_MAX_ADDRESSES = 4


class RequestFailed(Exception):
    """The request failed. The message says why, and contains nothing from the URL or the response."""


class DestinationDenied(RequestFailed):
    def __init__(self) -> None:
        super().__init__("its address is the server's own, a private one, or one that the operator denies")


@dataclass(frozen=True, slots=True)
class Message:
    headers: Mapping[str, str] = field(default_factory=dict)
    body: bytes = b""


def parse_url(text: str) -> httpx2.URL:
    """Raises ValueError."""
    with suppress(httpx2.InvalidURL, UnicodeError):
        url = httpx2.URL(text)
        usable = url.host and b"%" not in url.raw_host and (url.port is None or 0 < url.port < 65536)
        if url.scheme in ("http", "https") and usable and not url.userinfo:
            return url
    raise ValueError("must be like https://example.com/path, with no user or password")


async def get(
    url: str,
    query: Mapping[str, str],
    headers: Mapping[str, str],
    timeout: float,
    max_bytes: int,
    proxy: UpstreamProxy = DIRECT,
) -> tuple[int, bytes]:
    """Return the status and body from a URL that the operator configured."""
    full_url = httpx2.URL(url).copy_merge_params(query)
    return await _send(_Request("GET", full_url, Message(headers), max_bytes, proxy), None, timeout)


async def post(
    url: str,
    message: Message,
    address_policy: AddressPolicy | None,
    timeout: float,
    proxy: UpstreamProxy = DIRECT,
) -> int:
    """Return the status. The response body is never read."""
    return (await _send(_Request("POST", parse_url(url), message, 0, proxy), address_policy, timeout))[0]


async def route_url(url: httpx2.URL, address_policy: AddressPolicy | None, proxy: UpstreamProxy) -> Route:
    port = url.port or (443 if url.scheme == "https" else 80)
    try:
        filter_allowed = address_policy.filter_allowed if address_policy else None
        return await find_route(url.raw_host.decode(), port, resolve(url.raw_host), filter_allowed, proxy)
    except PermissionError:
        raise DestinationDenied from None
    except OSError:
        raise RequestFailed("its name could not be resolved") from None


@dataclass(frozen=True, slots=True)
class _Request:
    method: str
    url: httpx2.URL
    message: Message
    max_bytes: int  # the limit for the response body; with 0 it is not read
    proxy: UpstreamProxy


async def _send(
    outgoing: _Request, address_policy: AddressPolicy | None, timeout: float
) -> tuple[int, bytes]:
    try:
        async with asyncio.timeout(timeout):
            found = await route_url(outgoing.url, address_policy, outgoing.proxy)
            if found.proxied:
                return await _send_via_proxy(outgoing, found.proxied)
            *others, last = found.addresses[:_MAX_ADDRESSES]
            for address in others:
                with suppress(httpx2.ConnectError, httpx2.ConnectTimeout):
                    return await _send_to_host(outgoing, address, timeout / (len(others) + 1))
            return await _send_to_host(outgoing, last)
    except TimeoutError:
        raise RequestFailed(f"it did not answer within {timeout:g} s") from None
    except ProxyError as error:
        raise RequestFailed(str(error)) from None
    except httpx2.ConnectError as error:
        raise RequestFailed(
            "its certificate is not trusted" if _is_untrusted(error) else "no connection could be made"
        ) from None
    except (httpx2.HTTPError, OSError):
        raise RequestFailed("the connection broke, or the answer was not HTTP") from None


async def _send_via_proxy(outgoing: _Request, host: str) -> tuple[int, bytes]:
    server = outgoing.proxy.https if outgoing.url.scheme == "https" else outgoing.proxy.http
    assert server
    try:
        return await _send_to_host(
            outgoing, host, via=httpx2.Proxy(f"http://{server}", headers=server.headers)
        )
    except httpx2.ProxyError as error:  # its message starts with the status of the CONNECT response
        raise ProxyError(int(status) if (status := str(error)[:3]).isdigit() else None) from None
    except httpx2.ConnectError as error:
        if "SSL" in str(error):  # the tunnel was open
            raise
        raise ProxyError from None


async def _send_to_host(
    outgoing: _Request,
    host: Address | str,
    connect_timeout: float | None = None,
    via: httpx2.Proxy | None = None,
) -> tuple[int, bytes]:
    """Send the request. Without a proxy, `host` is the checked address: a new lookup could give another."""
    url = outgoing.url
    request = httpx2.Request(
        outgoing.method,
        url.copy_with(host=str(host)),
        headers={"Host": url.netloc.decode(), "User-Agent": "sandlot", **outgoing.message.headers},
        content=outgoing.message.body,
        extensions={"sni_hostname": url.raw_host.decode(), "timeout": {"connect": connect_timeout}},
    )
    body = b""
    async with (
        httpx2.AsyncHTTPTransport(verify=_trust(outgoing.proxy.ca), proxy=via) as transport,
        aclosing(await transport.handle_async_request(request)) as response,
    ):
        if via:
            check_response(response.status_code, response.headers.raw)
        if outgoing.max_bytes:
            async for data in response.aiter_raw():
                if len(body := body + data) > outgoing.max_bytes:
                    raise RequestFailed(f"its answer is over {outgoing.max_bytes >> 10} KiB")
    return response.status_code, body


def _is_untrusted(error: httpx2.ConnectError) -> bool:
    return "CERTIFICATE_VERIFY_FAILED" in str(error)


@cache
def _trust(extra: str) -> ssl.SSLContext:
    """Trust the host's CAs (or SSL_CERT_FILE instead), and the upstream proxy's CA."""
    return trust.client_context(trust.host_bundle(extra))
