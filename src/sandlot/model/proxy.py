"""The upstream HTTP proxy through which the host reaches the internet, and its bypass rules."""

import base64
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from ipaddress import ip_address
from typing import Any, Self
from urllib.parse import quote, unquote_to_bytes

from sandlot.model.addresses import Address
from sandlot.model.network import Rule, normalize_hostname

_URL = re.compile(
    r"(?:([a-z][a-z0-9]*)://)?(?:(.*)@)?(?:\[([0-9a-f:.]+)\]|([^\s:/@\[\]]+))(?::([0-9]{1,5}))?/?",
    re.IGNORECASE,
)
_EXAMPLE = "http://proxy.example.com:3128 or http://user:password@proxy.example.com:3128"


class UnsupportedScheme(ValueError):
    """The URL is that of a SOCKS proxy, or of one that is reached over TLS."""


@dataclass(frozen=True, slots=True)
class ProxyServer:
    host: str
    port: int
    token: str = field(default="", repr=False)  # the user and password, as Basic authentication sends them

    @classmethod
    def parse(cls, url: str) -> Self:
        """Parse a proxy URL. Raises ValueError, whose message never includes any part of the URL."""
        match = _URL.fullmatch(url.strip())
        if not match or not 0 < (port := int(match[5] or 80)) < 65536:
            raise ValueError(f"write a URL like {_EXAMPLE}")
        if (match[1] or "http").lower() != "http":
            raise UnsupportedScheme(f"only a proxy that speaks plain HTTP is supported, as in {_EXAMPLE}")
        try:
            host = normalize_hostname(match[4] or "") or str(ip_address(match[3] or match[4]))
        except ValueError:
            raise ValueError(f"its host is neither a name nor an address; write {_EXAMPLE}") from None
        user, _, password = (match[2] or "").partition(":")
        login = unquote_to_bytes(f"{user}:{password}") if match[2] else b""
        return cls(host, port, base64.b64encode(login).decode())

    def __str__(self) -> str:
        return authority(self.host, self.port)

    @property
    def headers(self) -> dict[str, str]:
        return {"Proxy-Authorization": f"Basic {self.token}"} if self.token else {}

    def secret_url(self) -> str:
        """Return the URL with its password.

        Use it only in a process's environment, never in arguments or logs.
        """
        user, _, password = base64.b64decode(self.token).partition(b":")
        login = f"{quote(user, safe='')}:{quote(password, safe='')}@" if self.token else ""
        return f"http://{login}{self}"


@dataclass(frozen=True)
class UpstreamProxy:
    """The upstream proxy configuration. With no servers, every connection is direct."""

    http: ProxyServer | None = None  # for plain HTTP
    https: ProxyServer | None = None  # for tunnels
    no_proxy: tuple[str, ...] = ()
    ca: str = field(default="", repr=False)  # further certificates to trust, as PEM

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> Self:
        """The inverse of `dataclasses.asdict`."""
        http, https = (ProxyServer(**fields[key]) if fields[key] else None for key in ("http", "https"))
        return cls(http, https, tuple(fields["no_proxy"]), fields["ca"])

    def should_proxy(self, name: str | None, address: Address | None, port: int | None) -> bool:
        """Return False if there is no proxy, or `no_proxy` exempts the destination.

        With no port, return whether at least one port is proxied.
        """
        return self.https is not None and not any(
            rule.matches(name, address) and (port in rule.ports if port else len(rule.ports) > 1)
            for rule in self._bypass_rules
        )

    @cached_property
    def _bypass_rules(self) -> list[Rule]:
        rules = []
        for entry in *self.no_proxy, *(str(server) for server in (self.http, self.https) if server):
            with suppress(ValueError):  # other programs' entries, such as <local>, may be in the variable
                rules += no_proxy_rules(entry)
        return rules


def no_proxy_rules(entry: str) -> list[Rule]:
    """Parse a `no_proxy` entry.

    As in curl, a name covers its subdomains, with or without a leading dot. Raises ValueError.
    """
    bare = entry.removeprefix("*.").removeprefix(".")
    rule = Rule.parse(bare)
    return [rule, Rule.parse(f"*.{bare}")] if rule.name else [rule]


def authority(host: str | Address, port: int) -> str:
    return f"[{host}]:{port}" if ":" in str(host) else f"{host}:{port}"


def connect_request(server: ProxyServer, destination: str) -> bytes:
    lines = [f"CONNECT {destination} HTTP/1.1", f"Host: {destination}"]
    lines += [f"{name}: {value}" for name, value in server.headers.items()]
    return "".join(f"{line}\r\n" for line in (*lines, "")).encode()


class ProxyError(OSError):
    """The proxy did not forward a request.

    The message never quotes the proxy's response, which may contain the password.
    """

    def __init__(self, status: int | None = None) -> None:
        self.status = status
        if status is None:
            self.reason = "is unreachable, or does not answer in HTTP"
        elif status in (401, 407):
            self.reason = f"wants a valid user and password ({status})"
        elif status >= 500:
            self.reason = f"could not reach the destination ({status})"
        else:
            self.reason = f"refuses the destination ({status})"
        super().__init__(f"the upstream proxy {self.reason}")


def check_tunnel(head: bytes) -> None:
    """Raises ProxyError unless this answer to CONNECT opens a tunnel."""
    match = re.match(rb"HTTP/1\.[01] ([0-9]{3})", head)
    if not match or not match[1].startswith(b"2"):
        raise ProxyError(int(match[1]) if match else None)


def check_response(status: int, headers: Iterable[tuple[bytes, bytes]]) -> None:
    """Raises ProxyError if the answer to a plain HTTP request is the proxy's own error page."""
    marked = any(
        name.lower() == b"x-squid-error"
        or (name.lower() == b"proxy-status" and b"error=" in value)
        or (name.lower() == b"server" and value.startswith(b"tinyproxy"))
        for name, value in headers
    )
    if status == 407 or (status >= 400 and marked):
        raise ProxyError(status)


class PasswordRedactor:
    """Masks the proxy's password in error pages that echo the request. The length does not change."""

    def __init__(self, server: ProxyServer) -> None:
        self._secret = server.token.rstrip("=").encode()
        self._pending = b""

    def feed(self, data: bytes) -> bytes:
        """Return the data that is safe to send. Hold back the end, which may be the start of the secret."""
        text = (self._pending + data).replace(self._secret, b"*" * len(self._secret))
        self._pending = text[-len(self._secret) :]
        return text[: -len(self._secret)]

    def flush(self) -> bytes:
        return self._pending
