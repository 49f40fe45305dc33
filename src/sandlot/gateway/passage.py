"""One sandbox's way out: its policy, what it has looked up, its connections and its refusals."""

import asyncio
import time
import zlib
from collections.abc import Callable, Coroutine
from contextlib import suppress
from dataclasses import dataclass, field, replace
from ipaddress import ip_address
from typing import Any

from sandlot.gateway import fake_ip, upstream
from sandlot.gateway.authority import Authority, Trust
from sandlot.gateway.netlink import Netlink
from sandlot.gateway.protocol import DNS_PORT, GATEWAY_NAME, LINKS, STAND_INS
from sandlot.gateway.resolver import Resolver
from sandlot.gateway.sniff import split_authority
from sandlot.gateway.verdicts import Bounds, Judge, Target
from sandlot.gateway.wire import Wire
from sandlot.model.addresses import BENCHMARKING, Address, unwrapped
from sandlot.model.network import Policy, Refusal, host_name, is_internal
from sandlot.model.proxy import ProxyError, ProxyServer, UpstreamProxy, authority

_BURST, _EVERY = 20, 10  # a sandbox's refusals are reported so many at once, then one every so many seconds
_ADDRESSES_KEPT, _NAMES_KEPT = 1024, 8
_DIAL_PATIENCE, _LAST_DIAL_PATIENCE = 3, 30  # seconds
_MAX_QUERIES = 512


@dataclass
class Shared:
    """What all passages have in common."""

    bounds: Bounds
    max_connections: int
    authority: Authority
    routes: Netlink
    trust: Trust
    proxy: UpstreamProxy = field(default_factory=UpstreamProxy)


class Refused(Exception):
    status = 403

    def __init__(self, target: Target, rule: str) -> None:
        super().__init__(
            f"Sandlot's egress policy refuses {target.name or target.address}:{target.port} ({rule})."
        )
        self.target = target
        self.rule = rule


class ProxyRefused(Refused):
    """The policy allows the target, but the upstream proxy does not, or is down."""

    def __init__(self, target: Target, error: ProxyError) -> None:
        super().__init__(target, f"upstream_proxy: {error.reason}")
        self.args = (f"Sandlot's gateway could not reach {target.name or target.address}: {error}.",)
        self.status = 403 if error.status == 403 else 502


def proxy_failure(target: Target, error: ProxyError) -> Exception:
    """A destination that the proxy cannot reach is not a refusal."""
    return error if error.status and error.status >= 500 else ProxyRefused(target, error)


@dataclass(eq=False)
class Flow:
    """A connection from the sandbox, and where it leads for now."""

    accepted: Wire | None = None  # None while its handshake is held
    upstream: Wire | None = None
    target: Target | None = None
    opaque: bool = False  # its requests are not read, so no header can be added to them
    proxy: ProxyServer | None = None  # `upstream` ends at this proxy, and takes requests for whole URLs
    no_tunnel: dict[str, ProxyError] = field(default_factory=dict)  # so that the proxy is asked only once
    task: asyncio.Task[None] = field(init=False)

    @property
    def client(self) -> Wire:
        assert self.accepted
        return self.accepted

    def hang_up(self) -> None:
        if self.upstream:
            self.upstream.close()
        self.upstream = self.target = self.proxy = None


class Passage:
    judge: Judge

    def __init__(self, report: Callable[[Refusal], None]) -> None:
        self._report = report
        self._flows: set[Flow] = set()
        self._queries: set[asyncio.Task[None]] = set()
        self._names: dict[Address, list[str]] = {}
        self._resolver = self._host_resolver = Resolver()
        self._reported: dict[tuple[object, ...], float] = {}
        self._allowance, self._counted_at, self._suppressed = float(_BURST), time.monotonic(), 0

    def enforce(self, shared: Shared, policy: Policy, privileged: bool) -> None:
        self.shared, self._policy = shared, policy
        self.judge = Judge(policy, shared.bounds, privileged)
        servers = []
        for server in (self.target(None, ip_address(text), DNS_PORT) for text in policy.dns):
            if (verdict := self.judge.may_ask(server)).allowed:
                servers.append(str(server.address))
            else:
                self.refuse(server, verdict.rule, "dns")
        self._resolver = Resolver(servers) if policy.dns else self._host_resolver
        for flow in self._flows:
            if not flow.target:
                continue
            if not (verdict := self.judge.decide(flow.target)).allowed:
                self.refuse(flow.target, verdict.rule)
                flow.task.cancel()
            elif flow.opaque and self.headers(flow.target.name, flow.target.port):
                flow.task.cancel()  # so that the client connects again, and gets them

    def close(self) -> None:
        for task in [*self._queries, *(flow.task for flow in self._flows)]:
            task.cancel()

    def carry(
        self, to: Target, work: Callable[[Flow], Coroutine[Any, Any, None]], close: Callable[[], None]
    ) -> None:
        if len(self._flows) >= self.shared.max_connections:
            self.refuse(to, f"egress_max_connections: {self.shared.max_connections}")
            close()
            return

        def end(_: object) -> None:
            self._flows.remove(flow)
            flow.hang_up()
            close()

        flow = Flow()
        flow.task = asyncio.create_task(work(flow))
        flow.task.add_done_callback(end)
        self._flows.add(flow)

    def answer(self, work: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """With too many under way the query is dropped, and its sender will repeat it."""
        if len(self._queries) < _MAX_QUERIES:
            self._queries.add(task := asyncio.create_task(work()))
            task.add_done_callback(self._queries.discard)

    # Names

    def resolver(self, name: str) -> Resolver:
        return self._host_resolver if self.judge.is_operators(name) else self._resolver

    async def lookup(self, name: str, port: int | None) -> list[Address] | None:
        """None if the host does not know the name, and the upstream proxy may. Raises NoAnswer."""
        resolver = self.resolver(name)
        optional = (
            resolver is self._host_resolver
            and self.shared.proxy.carries(name, None, port)
            and (not is_internal(name) or self.judge.opens(name))
        )
        return await resolver.addresses(name, optional) or (None if optional else [])

    def stand_in(self, name: str) -> Address:
        """The same for a name in every sandbox, unless another name of this one has it."""
        start = zlib.crc32(name.encode())
        turns = (STAND_INS[(start + step) % STAND_INS.num_addresses] for step in range(_ADDRESSES_KEPT + 1))
        return next(address for address in turns if self.names(address) in ([], [name]))

    def remember(self, name: str, address: Address) -> None:
        earlier = self._names.pop(address, [])
        self._names[address] = [name, *(it for it in earlier if it != name)][:_NAMES_KEPT]
        if len(self._names) > _ADDRESSES_KEPT:
            del self._names[next(iter(self._names))]

    def names(self, address: Address | None) -> list[str]:
        """Those that the sandbox was given this address for, the latest first."""
        return self._names.get(address, []) if address else []

    def headers(self, name: str | None, port: int) -> dict[str, str]:
        return self._policy.headers.get(name if port == 443 else f"{name}:{port}", {}) if name else {}

    def minds_names(self, port: int) -> bool:
        return bool(self._policy.headers) or self.judge.minds_names(port)

    def is_same_host(self, asked: Target, authority: bytes) -> bool:
        """Whether a URL's authority is the place that the client has connected to."""
        host, port = split_authority(authority)
        known = str(asked.address), asked.name, *self.names(asked.address)
        return (port or 80) == asked.port and (host_name(host) or host) in known

    # Destinations

    def target(self, name: str | None, address: Address, port: int) -> Target:
        address = getattr(address, "ipv4_mapped", None) or address
        return Target(name, address, port, self.shared.routes.is_local(unwrapped(address)))

    async def route(self, name: str | None, address: Address | None, port: int) -> list[Target]:
        """Where to dial for a client that gave this name, this address, or both. Raises Refused.

        Anyone can put an allowed name in a request. So where the name is what allows the connection, the
        address is one that the gateway found itself.
        """
        if name == GATEWAY_NAME or (address and address in LINKS):
            raise Refused(Target(name, address, port), "sandbox")
        asked = self.target(name, address, port) if address and address not in STAND_INS else None
        if asked and not self.headers(name, port) and (not name or self.permits(address, port)):
            target = self.allowed(replace(asked, claimed=name not in self.names(address)))
            return [await self._for_proxy(target) if self.shared.proxy.https else target]
        if not name:
            raise Refused(Target(None, address, port), "no name")
        self.allowed(Target(name, None, port))
        found = await self._targets(name, port)
        if not found:
            if asked:
                self.allowed(replace(asked, name=None))
            raise OSError(f"{name} has no address")
        permitted = [target for target in found if self.judge.decide(target).allowed]
        if permitted == found and self.resolver(name) is self._host_resolver:
            permitted = [replace(target, by_name=True) for target in found]
        return sorted(permitted, key=lambda target: target.address != address) or [self.allowed(found[0])]

    async def _targets(self, name: str, port: int) -> list[Target]:
        if (addresses := await self.lookup(name, port)) is None:
            return [Target(name, None, port, hidden=True)]
        found = [self.target(name, address, port) for address in addresses]
        fake = self.resolver(name) is self._host_resolver and any(it in BENCHMARKING for it in addresses)
        if fake and await fake_ip.in_use():
            return [replace(it, hidden=it.address is not None and it.address in BENCHMARKING) for it in found]
        return found

    async def _for_proxy(self, target: Target) -> Target:
        """Proxies filter by name. But they pick the address, so every address of the name must be allowed."""
        name, port = target.name, target.port
        if not name or self.resolver(name) is not self._host_resolver:
            return target
        if not (self.is_proxied(target) and self.judge.decide(Target(name, None, port)).allowed):
            return target
        found = await self._targets(name, port)
        known = not target.claimed or any(it.address == target.address for it in found)
        if known and found and all(self.judge.decide(it).allowed for it in found):
            return replace(target, claimed=False, by_name=True)
        return target

    def is_proxied(self, target: Target | None) -> bool:
        if target is None:
            return False
        proxy, name, address = self.shared.proxy, target.name, target.address
        if not proxy.https or address is None:
            return proxy.https is not None
        vouched = name and not target.claimed and self.resolver(name) is self._host_resolver
        return proxy.carries(name if vouched else None, address, target.port) and not (
            self.shared.routes.is_nearby(unwrapped(address))
        )

    def proxy_destination(self, target: Target) -> str | None:
        """What the upstream proxy is asked for, as `host:port`. None if the target is dialled directly."""
        if not self.is_proxied(target):
            return None
        return authority(str(target.name if target.by_name else target.address), target.port)

    def permits(self, address: Address | None, port: int) -> bool:
        """Whether the address is allowed in its own right, with no name to speak for it."""
        if address is None or address in LINKS or address in STAND_INS:
            return False
        return self.judge.decide(self.target(None, address, port)).allowed

    def some_name_allows(self, address: Address | None, port: int) -> bool:
        if address is None or address in STAND_INS:
            return self.judge.some_name_allows(Target(None, None, port))
        return address not in LINKS and self.judge.some_name_allows(self.target(None, address, port))

    def allowed(self, target: Target) -> Target:
        if not (verdict := self.judge.decide(target)).allowed:
            raise Refused(target, verdict.rule)
        return target

    async def dial(self, flow: Flow, targets: list[Target], plain_http: bool = False) -> Wire:
        """The first that answers. A connection that the flow already has to one of them is kept.

        For `plain_http` the connection may end at the upstream proxy, which `flow.proxy` then names.
        """
        places = {self._place(target): target for target in targets}
        if flow.proxy or (plain_http and self.is_proxied(flow.target)):
            flow.hang_up()  # a proxy that inspects TLS opens any tunnel, but takes no plain HTTP in it
        if flow.upstream and flow.target and (same := places.get(self._place(flow.target))):
            flow.target = self.allowed(same)
            return flow.upstream
        flow.hang_up()
        *others, last = places.values()
        for target in others:
            with suppress(OSError):
                return await self._dial(flow, target, plain_http, _DIAL_PATIENCE)
        return await self._dial(flow, last, plain_http, _LAST_DIAL_PATIENCE)

    def _place(self, target: Target) -> object:
        return self.proxy_destination(target) or (target.address, target.port)

    async def _dial(self, flow: Flow, target: Target, plain_http: bool, timeout: float) -> Wire:
        flow.target = self.allowed(target)  # from here on, a change of policy finds it
        proxy, destination = self.shared.proxy, self.proxy_destination(target)
        try:
            if not destination:
                if target.address is None:  # the proxy was turned off just now
                    raise OSError(f"{target.name} has no address")
                async with asyncio.timeout(timeout):
                    flow.upstream = await Wire.dial(target.address, target.port)
            elif plain_http:
                assert proxy.http
                flow.upstream, flow.proxy = await upstream.connect(proxy.http), proxy.http
            elif destination in flow.no_tunnel:
                raise flow.no_tunnel[destination]
            else:
                assert proxy.https
                flow.upstream = await upstream.tunnel(proxy.https, destination)
        except ProxyError as error:
            flow.no_tunnel = {destination or "": error}
            raise proxy_failure(target, error) from None
        return flow.upstream

    # Refusals

    def refuse(self, target: Target, rule: str, protocol: str = "tcp") -> None:
        """Report it, unless the same was reported just now or the sandbox has used up its allowance."""
        now, key = time.monotonic(), (protocol, target, rule)
        self._allowance = min(_BURST, self._allowance + (now - self._counted_at) / _EVERY)
        self._counted_at = now
        if self._allowance < 1 or self._reported.get(key, 0) > now:
            self._suppressed += 1
            return
        self._reported = {it: until for it, until in self._reported.items() if until > now}
        self._reported[key] = now + _EVERY
        real = target.address and target.address not in STAND_INS and not target.hidden
        address = str(target.address) if real else None
        facts = protocol, target.name, address, target.port or None, rule, time.time(), self._suppressed
        self._allowance, self._suppressed = self._allowance - 1, 0
        self._report(Refusal(*facts))
