"""One request, bounded in time and size. It follows no redirect, and uses no proxy."""

import asyncio
import ssl
from collections.abc import Mapping
from contextlib import aclosing, suppress
from dataclasses import dataclass, field
from functools import cache

import httpx

from sandlot.model.addresses import Address
from sandlot.outbound.destinations import Reach, resolve

_MAX_ADDRESSES = 4


class Failed(Exception):
    """No answer came. The text says why, and holds nothing of the URL or of what the other side sent."""


class OutOfReach(Failed):
    def __init__(self) -> None:
        super().__init__("its address is the server's own, a private one, or one that the operator denies")


@dataclass(frozen=True, slots=True)
class Message:
    headers: Mapping[str, str] = field(default_factory=dict)
    body: bytes = b""


def parse_url(text: str) -> httpx.URL:
    """Raises ValueError."""
    with suppress(httpx.InvalidURL, UnicodeError):
        url = httpx.URL(text)
        usable = url.host and b"%" not in url.raw_host and (url.port is None or 0 < url.port < 65536)
        if url.scheme in ("http", "https") and usable and not url.userinfo:
            return url
    raise ValueError("must be like https://example.com/path, with no user or password")


async def get(
    url: str, query: Mapping[str, str], headers: Mapping[str, str], timeout: float, most: int
) -> tuple[int, bytes]:
    """The status and body from a URL that the operator chose."""
    return await _ask("GET", httpx.URL(url).copy_merge_params(query), Message(headers), None, timeout, most)


async def post(url: str, message: Message, reach: Reach | None, timeout: float) -> int:
    """The status. The answer's body is never read."""
    return (await _ask("POST", parse_url(url), message, reach, timeout, 0))[0]


async def addresses(url: httpx.URL, reach: Reach | None) -> list[Address]:
    try:
        found = await resolve(url.raw_host)
    except OSError:
        raise Failed("its name could not be resolved") from None
    if reach and not (found := reach.among(found[:64])):
        raise OutOfReach
    return found[:_MAX_ADDRESSES]


async def _ask(
    method: str, url: httpx.URL, message: Message, reach: Reach | None, timeout: float, most: int
) -> tuple[int, bytes]:
    try:
        async with asyncio.timeout(timeout):
            *others, last = await addresses(url, reach)
            for address in others:
                with suppress(httpx.ConnectError, httpx.ConnectTimeout):
                    return await _exchange(method, url, address, message, most, timeout / (len(others) + 1))
            return await _exchange(method, url, last, message, most, None)
    except TimeoutError:
        raise Failed(f"it did not answer within {timeout:g} s") from None
    except httpx.ConnectError as error:
        untrusted = "CERTIFICATE_VERIFY_FAILED" in str(error)
        raise Failed(
            "its certificate is not trusted" if untrusted else "no connection could be made"
        ) from None
    except (httpx.HTTPError, OSError):
        raise Failed("the connection broke, or the answer was not HTTP") from None


async def _exchange(
    method: str, url: httpx.URL, address: Address, message: Message, most: int, patience: float | None
) -> tuple[int, bytes]:
    """Dials the address that was judged. A second lookup of the name could give another."""
    request = httpx.Request(
        method,
        url.copy_with(host=str(address)),
        headers={"Host": url.netloc.decode(), "User-Agent": "sandlot", **message.headers},
        content=message.body,
        extensions={"sni_hostname": url.raw_host.decode(), "timeout": {"connect": patience}},
    )
    body = b""
    async with (
        httpx.AsyncHTTPTransport(verify=_trust()) as transport,
        aclosing(await transport.handle_async_request(request)) as response,
    ):
        if most:
            async for data in response.aiter_raw():
                if len(body := body + data) > most:
                    raise Failed(f"its answer is over {most >> 10} KiB")
    return response.status_code, body


@cache
def _trust() -> ssl.SSLContext:
    """The host's own authorities, which SSL_CERT_FILE replaces."""
    return ssl.create_default_context()
