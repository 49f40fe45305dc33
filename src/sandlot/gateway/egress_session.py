"""One sandbox's egress state: its policy, resolved names, connections and denial reports."""

import asyncio
import time
import zlib
from collections.abc import Callable, Coroutine
from contextlib import suppress
from dataclasses import dataclass, field, replace
from ipaddress import ip_address
from typing import Any

from sandlot.gateway import fake_ip, upstream
from sandlot.gateway.certificate_authority import CertificateAuthority, TrustStore
from sandlot.gateway.netlink import Netlink
from sandlot.gateway.policy_evaluator import OperatorRules, PolicyEvaluator, Target
from sandlot.gateway.protocol import DNS_PORT, GATEWAY_NAME, SYNTHETIC_NETWORK, VETH_NETWORK
from sandlot.gateway.resolver import Resolver
from sandlot.gateway.sniff import split_authority
from sandlot.gateway.sockets import TcpStream
from sandlot.model.addresses import BENCHMARK_NETWORK, Address, unwrap_ipv4
from sandlot.model.network import EgressDenial, Policy, is_internal, normalize_hostname
from sandlot.model.proxy import ProxyError, ProxyServer, UpstreamProxy, authority

# The rate limit for denial reports: a burst, and then one per interval (seconds).
_REPORT_BURST, _REPORT_INTERVAL = (
    20,
    10,
)
_MAX_ADDRESSES, _MAX_NAMES_PER_ADDRESS = 1024, 8
_DIAL_TIMEOUT, _LAST_DIAL_TIMEOUT = 3, 30  # seconds
_MAX_QUERIES = 512


@dataclass
class SharedConfig:
    """The configuration that all sessions share."""

    operator_rules: OperatorRules
    max_connections: int
    authority: CertificateAuthority
    routes: Netlink
    trust: TrustStore
    proxy: UpstreamProxy = field(default_factory=UpstreamProxy)


class EgressDenied(Exception):
    status = 403

    def __init__(self, target: Target, rule: str) -> None:
        super().__init__(
            f"Sandlot's egress policy refuses {target.name or target.address}:{target.port} ({rule})."
        )
        self.target = target
        self.rule = rule


class UpstreamProxyDenied(EgressDenied):
    """The policy allows the target, but the upstream proxy does not, or is down."""

    def __init__(self, target: Target, error: ProxyError) -> None:
        super().__init__(target, f"upstream_proxy: {error.reason}")
        self.args = (f"Sandlot's gateway could not reach {target.name or target.address}: {error}.",)
        self.status = 403 if error.status == 403 else 502


def translate_proxy_error(target: Target, error: ProxyError) -> Exception:
    """Convert a proxy error to a denial, unless it only means that the destination is unreachable."""
    return error if error.status and error.status >= 500 else UpstreamProxyDenied(target, error)


@dataclass(eq=False)
class Flow:
    """A connection from the sandbox, and its current upstream connection."""

    accepted: TcpStream | None = None  # None while its handshake is held
    upstream: TcpStream | None = None
    target: Target | None = None
    opaque: bool = False  # requests are not parsed, so headers cannot be injected
    proxy: ProxyServer | None = None  # set if `upstream` ends at this proxy, which takes absolute URLs
    no_tunnel: dict[str, ProxyError] = field(default_factory=dict)  # refused tunnels, to avoid asking twice
    task: asyncio.Task[None] = field(init=False)

    @property
    def client(self) -> TcpStream:
        assert self.accepted
        return self.accepted

    def close_upstream(self) -> None:
        if self.upstream:
            self.upstream.close()
        self.upstream = self.target = self.proxy = None


class EgressSession:
    evaluator: PolicyEvaluator

    def __init__(self, report: Callable[[EgressDenial], None]) -> None:
        self._report = report
        self._flows: set[Flow] = set()
        self._queries: set[asyncio.Task[None]] = set()
        self._names_by_address: dict[Address, list[str]] = {}
        self._resolver = self._host_resolver = Resolver()
        self._reported: dict[tuple[object, ...], float] = {}
        self._report_tokens, self._refilled_at, self._suppressed = float(_REPORT_BURST), time.monotonic(), 0

    def apply_policy(self, shared: SharedConfig, policy: Policy, privileged: bool) -> None:
        self.shared, self._policy = shared, policy
        self.evaluator = PolicyEvaluator(policy, shared.operator_rules, privileged)
        servers = []
        for server in (self.make_target(None, ip_address(text), DNS_PORT) for text in policy.dns):
            if (verdict := self.evaluator.decide_dns_server(server)).allowed:
                servers.append(str(server.address))
            else:
                self.report_denial(server, verdict.rule, "dns")
        self._resolver = Resolver(servers) if policy.dns else self._host_resolver
        for flow in self._flows:
            if not flow.target:
                continue
            if not (verdict := self.evaluator.decide(flow.target)).allowed:
                self.report_denial(flow.target, verdict.rule)
                flow.task.cancel()
            elif flow.opaque and self.headers_for(flow.target.name, flow.target.port):
                flow.task.cancel()  # so that the client reconnects and gets the headers

    def close(self) -> None:
        for task in [*self._queries, *(flow.task for flow in self._flows)]:
            task.cancel()

    def start_flow(
        self, to: Target, work: Callable[[Flow], Coroutine[Any, Any, None]], close: Callable[[], None]
    ) -> None:
        if len(self._flows) >= self.shared.max_connections:
            self.report_denial(to, f"egress_max_connections: {self.shared.max_connections}")
            close()
            return

        def end(_: object) -> None:
            self._flows.remove(flow)
            flow.close_upstream()
            close()

        flow = Flow()
        flow.task = asyncio.create_task(work(flow))
        flow.task.add_done_callback(end)
        self._flows.add(flow)

    def start_query(self, work: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Start answering a DNS query. If too many are in progress, drop it; the client will retry."""
        if len(self._queries) < _MAX_QUERIES:
            self._queries.add(task := asyncio.create_task(work()))
            task.add_done_callback(self._queries.discard)

    # Names

    def resolver_for(self, name: str) -> Resolver:
        return self._host_resolver if self.evaluator.is_opened_by_operator(name) else self._resolver

    async def lookup(self, name: str, port: int | None) -> list[Address] | None:
        """Resolve a name. Return None if only the upstream proxy may know it. Raises NoAnswer."""
        resolver = self.resolver_for(name)
        optional = (
            resolver is self._host_resolver
            and self.shared.proxy.should_proxy(name, None, port)
            and (not is_internal(name) or self.evaluator.allows_private(name))
        )
        return await resolver.resolve(name, optional) or (None if optional else [])

    def synthetic_address(self, name: str) -> Address:
        """Return a synthetic address for a name. It is the same in every sandbox, except on a collision."""
        start = zlib.crc32(name.encode())
        candidates = (
            SYNTHETIC_NETWORK[(start + step) % SYNTHETIC_NETWORK.num_addresses]
            for step in range(_MAX_ADDRESSES + 1)
        )
        return next(address for address in candidates if self.names_for(address) in ([], [name]))

    def record_name(self, name: str, address: Address) -> None:
        earlier = self._names_by_address.pop(address, [])
        self._names_by_address[address] = [name, *(it for it in earlier if it != name)][
            :_MAX_NAMES_PER_ADDRESS
        ]
        if len(self._names_by_address) > _MAX_ADDRESSES:
            del self._names_by_address[next(iter(self._names_by_address))]

    def names_for(self, address: Address | None) -> list[str]:
        """Return the names that the sandbox resolved to this address, newest first."""
        return self._names_by_address.get(address, []) if address else []

    def headers_for(self, name: str | None, port: int) -> dict[str, str]:
        return self._policy.headers.get(name if port == 443 else f"{name}:{port}", {}) if name else {}

    def depends_on_name(self, port: int) -> bool:
        return bool(self._policy.headers) or self.evaluator.depends_on_name(port)

    def is_same_host(self, requested: Target, authority: bytes) -> bool:
        """Whether a URL's authority is the host and port that the client connected to."""
        host, port = split_authority(authority)
        known = str(requested.address), requested.name, *self.names_for(requested.address)
        return (port or 80) == requested.port and (normalize_hostname(host) or host) in known

    # Destinations

    def make_target(self, name: str | None, address: Address, port: int) -> Target:
        address = getattr(address, "ipv4_mapped", None) or address
        return Target(name, address, port, self.shared.routes.is_local(unwrap_ipv4(address)))

    async def route(self, name: str | None, address: Address | None, port: int) -> list[Target]:
        """Return the targets to dial for a name, an address, or both. Raises EgressDenied.

        A client can put any allowed name in a request. So if the name is what allows the connection, the
        gateway dials only addresses that it resolved itself.
        """
        if name == GATEWAY_NAME or (address and address in VETH_NETWORK):
            raise EgressDenied(Target(name, address, port), "sandbox")
        requested = (
            self.make_target(name, address, port) if address and address not in SYNTHETIC_NETWORK else None
        )
        if (
            requested
            and not self.headers_for(name, port)
            and (not name or self.allows_address(address, port))
        ):
            target = self.require_allowed(
                replace(requested, name_unverified=name not in self.names_for(address))
            )
            return [await self._prefer_name_for_proxy(target) if self.shared.proxy.https else target]
        if not name:
            raise EgressDenied(Target(None, address, port), "no name")
        self.require_allowed(Target(name, None, port))
        found = await self._resolve_targets(name, port)
        if not found:
            if requested:
                self.require_allowed(replace(requested, name=None))
            raise OSError(f"{name} has no address")
        permitted = [target for target in found if self.evaluator.decide(target).allowed]
        if permitted == found and self.resolver_for(name) is self._host_resolver:
            permitted = [replace(target, proxy_resolves=True) for target in found]
        return sorted(permitted, key=lambda target: target.address != address) or [
            self.require_allowed(found[0])
        ]

    async def _resolve_targets(self, name: str, port: int) -> list[Target]:
        if (addresses := await self.lookup(name, port)) is None:
            return [Target(name, None, port, address_hidden=True)]
        found = [self.make_target(name, address, port) for address in addresses]
        fake = self.resolver_for(name) is self._host_resolver and any(
            it in BENCHMARK_NETWORK for it in addresses
        )
        if fake and await fake_ip.in_use():
            return [
                replace(it, address_hidden=it.address is not None and it.address in BENCHMARK_NETWORK)
                for it in found
            ]
        return found

    async def _prefer_name_for_proxy(self, target: Target) -> Target:
        """Send the proxy the name if possible, because proxies filter by name.

        The proxy then picks the address, so every address of the name must be allowed.
        """
        name, port = target.name, target.port
        if not name or self.resolver_for(name) is not self._host_resolver:
            return target
        if not (self.is_proxied(target) and self.evaluator.decide(Target(name, None, port)).allowed):
            return target
        found = await self._resolve_targets(name, port)
        known = not target.name_unverified or any(it.address == target.address for it in found)
        if known and found and all(self.evaluator.decide(it).allowed for it in found):
            return replace(target, name_unverified=False, proxy_resolves=True)
        return target

    def is_proxied(self, target: Target | None) -> bool:
        if target is None:
            return False
        proxy, name, address = self.shared.proxy, target.name, target.address
        if not proxy.https or address is None:
            return proxy.https is not None
        name_verified = name and not target.name_unverified and self.resolver_for(name) is self._host_resolver
        return proxy.should_proxy(name if name_verified else None, address, target.port) and not (
            self.shared.routes.is_local_or_lan(unwrap_ipv4(address))
        )

    def proxy_destination(self, target: Target) -> str | None:
        """Return the `host:port` to request from the upstream proxy, or None to dial directly."""
        if not self.is_proxied(target):
            return None
        return authority(str(target.name if target.proxy_resolves else target.address), target.port)

    def allows_address(self, address: Address | None, port: int) -> bool:
        """Whether the policy allows the address without any host name."""
        if address is None or address in VETH_NETWORK or address in SYNTHETIC_NETWORK:
            return False
        return self.evaluator.decide(self.make_target(None, address, port)).allowed

    def some_name_allows(self, address: Address | None, port: int) -> bool:
        if address is None or address in SYNTHETIC_NETWORK:
            return self.evaluator.some_name_allows(Target(None, None, port))
        return address not in VETH_NETWORK and self.evaluator.some_name_allows(
            self.make_target(None, address, port)
        )

    def require_allowed(self, target: Target) -> Target:
        if not (verdict := self.evaluator.decide(target)).allowed:
            raise EgressDenied(target, verdict.rule)
        return target

    async def dial(self, flow: Flow, targets: list[Target], plain_http: bool = False) -> TcpStream:
        """Connect to the first target that accepts, or reuse the flow's connection to one of them.

        With `plain_http`, the connection may end at the upstream proxy. `flow.proxy` is then set.
        """
        by_dial_key = {self._dial_key(target): target for target in targets}
        if flow.proxy or (plain_http and self.is_proxied(flow.target)):
            flow.close_upstream()  # a TLS-inspecting proxy accepts any tunnel, but no plain HTTP inside it
        if flow.upstream and flow.target and (same := by_dial_key.get(self._dial_key(flow.target))):
            flow.target = self.require_allowed(same)
            return flow.upstream
        flow.close_upstream()
        *others, last = by_dial_key.values()
        for target in others:
            with suppress(OSError):
                return await self._dial(flow, target, plain_http, _DIAL_TIMEOUT)
        return await self._dial(flow, last, plain_http, _LAST_DIAL_TIMEOUT)

    def _dial_key(self, target: Target) -> object:
        return self.proxy_destination(target) or (target.address, target.port)

    async def _dial(self, flow: Flow, target: Target, plain_http: bool, timeout: float) -> TcpStream:
        flow.target = self.require_allowed(target)  # from here on, a policy change applies to this flow
        proxy, destination = self.shared.proxy, self.proxy_destination(target)
        try:
            if not destination:
                if target.address is None:  # the proxy was turned off just now
                    raise OSError(f"{target.name} has no address")
                async with asyncio.timeout(timeout):
                    flow.upstream = await TcpStream.dial(target.address, target.port)
            elif plain_http:
                assert proxy.http
                flow.upstream, flow.proxy = await upstream.connect(proxy.http), proxy.http
            elif destination in flow.no_tunnel:
                raise flow.no_tunnel[destination]
            else:
                assert proxy.https
                flow.upstream = await upstream.open_tunnel(proxy.https, destination)
        except ProxyError as error:
            flow.no_tunnel = {destination or "": error}
            raise translate_proxy_error(target, error) from None
        return flow.upstream

    # Denials

    def report_denial(self, target: Target, rule: str, protocol: str = "tcp") -> None:
        """Report a denial, unless it repeats a recent one or exceeds the sandbox's rate limit."""
        now, key = time.monotonic(), (protocol, target, rule)
        self._report_tokens = min(
            _REPORT_BURST, self._report_tokens + (now - self._refilled_at) / _REPORT_INTERVAL
        )
        self._refilled_at = now
        if self._report_tokens < 1 or self._reported.get(key, 0) > now:
            self._suppressed += 1
            return
        self._reported = {it: until for it, until in self._reported.items() if until > now}
        self._reported[key] = now + _REPORT_INTERVAL
        real = target.address and target.address not in SYNTHETIC_NETWORK and not target.address_hidden
        address = str(target.address) if real else None
        fields = protocol, target.name, address, target.port or None, rule, time.time(), self._suppressed
        self._report_tokens, self._suppressed = self._report_tokens - 1, 0
        self._report(EgressDenial(*fields))
