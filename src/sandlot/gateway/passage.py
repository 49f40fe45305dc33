"""One sandbox's way out: its policy, what it has looked up, its connections and its refusals."""

import asyncio
import time
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field, replace
from ipaddress import ip_address
from typing import Any

from sandlot.gateway.authority import Authority, Trust
from sandlot.gateway.netlink import Netlink
from sandlot.gateway.protocol import DNS_PORT, GATEWAY_NAME, LINKS, STAND_INS
from sandlot.gateway.resolver import Resolver
from sandlot.gateway.verdicts import Bounds, Judge, Target
from sandlot.gateway.wire import Wire
from sandlot.model.addresses import Address, unwrapped
from sandlot.model.network import Policy, Refusal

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


class Refused(Exception):
    def __init__(self, target: Target, rule: str) -> None:
        super().__init__(
            f"Sandlot's egress policy refuses {target.name or target.address}:{target.port} ({rule})."
        )
        self.target = target
        self.rule = rule


@dataclass(eq=False)
class Flow:
    """A connection from the sandbox, and where it leads for now."""

    client: Wire
    upstream: Wire | None = None
    target: Target | None = None
    opaque: bool = False  # its requests are not read, so no header can be added to them
    task: asyncio.Task[None] = field(init=False)

    def hang_up(self) -> None:
        if self.upstream:
            self.upstream.close()
        self.upstream = self.target = None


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

    def carry(self, client: Wire, to: Target, work: Callable[[Flow], Coroutine[Any, Any, None]]) -> None:
        if len(self._flows) >= self.shared.max_connections:
            self.refuse(to, f"egress_max_connections: {self.shared.max_connections}")
            client.close()
            return

        def end(_: object) -> None:
            self._flows.remove(flow)
            flow.hang_up()
            client.close()

        flow = Flow(client)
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
            return [self.allowed(replace(asked, claimed=name not in self.names(address)))]
        if not name:
            raise Refused(Target(None, address, port), "no name")
        self.allowed(Target(name, None, port))
        found = [self.target(name, each, port) for each in await self.resolver(name).addresses(name)]
        if not found:
            if asked:
                self.allowed(replace(asked, name=None))
            raise OSError(f"{name} has no address")
        permitted = [target for target in found if self.judge.decide(target).allowed]
        return sorted(permitted, key=lambda target: target.address != address) or [self.allowed(found[0])]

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

    async def dial(self, flow: Flow, targets: list[Target]) -> Wire:
        """The first that answers. A connection that the flow already has to one of them is kept."""
        for target in targets:
            if (
                flow.upstream
                and flow.target
                and (flow.target.address, flow.target.port) == (target.address, target.port)
            ):
                flow.target = self.allowed(target)
                return flow.upstream
        flow.hang_up()
        for target in targets:
            assert target.address
            flow.target = self.allowed(target)  # from here on, a change of policy finds it
            last = target is targets[-1]
            try:
                async with asyncio.timeout(_LAST_DIAL_PATIENCE if last else _DIAL_PATIENCE):
                    flow.upstream = await Wire.dial(target.address, target.port)
                break
            except OSError:
                if last:
                    raise
        assert flow.upstream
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
        address = str(target.address) if target.address and target.address not in STAND_INS else None
        facts = protocol, target.name, address, target.port or None, rule, time.time(), self._suppressed
        self._allowance, self._suppressed = self._allowance - 1, 0
        self._report(Refusal(*facts))
