"""Machines' way out: a link for each, and a gateway that is kept running and told their policies."""

import asyncio
import itertools
import json
import logging
import os
import socket
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict
from importlib.metadata import version
from ipaddress import IPv4Address
from pathlib import Path
from typing import Any

from sandlot.backends.interface import OnRefusal
from sandlot.backends.local import links
from sandlot.backends.local.gateway_process import GatewayProcess
from sandlot.backends.local.launch import on_own_thread
from sandlot.backends.local.layout import Layout
from sandlot.gateway import protocol
from sandlot.model.errors import SandboxFault, SandlotError, SetupError, Unavailable
from sandlot.model.network import Policy, Refusal

log = logging.getLogger(__name__)

_PATIENCE = 20  # seconds; a gateway that is silent for longer is replaced
_BACKLOG = 8192  # refusals that wait to be recorded


class Egress:
    def __init__(self, layout: Layout) -> None:
        self._process = GatewayProcess(layout)
        self._addresses: dict[str, str] = {}  # by machine
        self._orders: dict[str, bytes] = {}  # each machine's policy, to repeat to a new gateway
        self._release = version("sandlot")
        self._numbers = itertools.count()
        self._writer: asyncio.StreamWriter | None = None
        self._waiting: deque[asyncio.Future[None] | None] = deque()  # one for each order under way
        self._refusals: asyncio.Queue[tuple[str, Refusal]] = asyncio.Queue(_BACKLOG)
        self._tasks: list[asyncio.Task[None]] = []

    async def open(self) -> None:
        found = self._process.adopt()
        self._links_lost = found is None
        try:
            self.namespace = await on_own_thread(links.make_namespace) if found is None else found
        except OSError as error:
            raise SetupError(f"could not make the gateway's network namespace: {error}") from None

    async def start(self, settings: dict[str, Any], on_refusal: OnRefusal) -> None:
        """Once every machine that runs has been adopted. `settings` is the `configure` order."""
        self._settings = settings
        reader = await self._meet()
        self._tasks = [asyncio.create_task(self._keep(reader)), asyncio.create_task(self._record(on_refusal))]

    async def close(self) -> None:
        """The gateway stays for as long as it has a machine to serve."""
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        self._hang_up()
        if not self._addresses:
            await self._process.end()
        self._process.let_go()
        os.close(self.namespace)

    async def plug(
        self, machine: str, pid: int | Path, *, again: bool = False, preferred: Iterable[IPv4Address] = ()
    ) -> str:
        free = self._free(preferred)
        address = await on_own_thread(lambda: links.plug(self.namespace, pid, free, again=again))
        self._addresses[machine] = str(address)
        return str(address)

    async def adopt(self, machine: str, pid: int, address: str | None) -> str:
        if address and self.keep(machine, address):
            return address
        return await self.plug(machine, pid, again=True)

    def keep(self, machine: str, address: str) -> bool:
        """Take over a link that an earlier server made, if it is still there."""
        if not self._links_lost:
            self._addresses[machine] = address
        return not self._links_lost

    async def cut(self, machine: str) -> None:
        """End its connections, and allow none until the next `connect`."""
        self._orders.pop(machine, None)
        if address := self._addresses.get(machine):
            await self._order(protocol.line("detach", address=address))

    def unplug(self, machine: str) -> None:
        """The link itself goes with the machine's namespace."""
        self._orders.pop(machine, None)
        if address := self._addresses.pop(machine, None):
            self._send(protocol.line("detach", address=address))

    async def connect(self, machine: str, policy: Policy, privileged: bool) -> None:
        if not (address := self._addresses.get(machine)):
            raise SandboxFault("the sandbox has no link to the gateway. Stop and start it.")
        order = protocol.line(
            "attach", address=address, machine=machine, policy=asdict(policy), privileged=privileged
        )
        self._orders[machine] = order
        await self._order(order)

    async def _order(self, order: bytes) -> None:
        for _ in range(2):
            done = asyncio.Future[None]()
            self._send(order, done)
            with suppress(TimeoutError):
                async with asyncio.timeout(_PATIENCE):
                    return await done
            self._hang_up()
        raise Unavailable("the egress gateway does not answer. See the server's log.")

    def _free(self, preferred: Iterable[IPv4Address]) -> Iterator[IPv4Address]:
        """In turn, so that an address is not used again soon. Each is tried once."""
        first, count = protocol.GATEWAY + 1, protocol.LINKS.num_addresses - 3
        taken = set(self._addresses.copy().values())
        turns = (first + number % count for number in itertools.islice(self._numbers, count))
        return (address for address in itertools.chain(preferred, turns) if str(address) not in taken)

    def _send(self, order: bytes, done: asyncio.Future[None] | None = None) -> None:
        """With no gateway it is dropped, and `done` waits until the next one has been told everything."""
        self._waiting.append(done)
        if self._writer and not self._writer.is_closing():
            self._writer.write(order)

    def _hang_up(self) -> None:
        if self._writer:
            self._writer.transport.abort()
            self._writer = None

    async def _meet(self) -> asyncio.StreamReader:
        """The gateway that runs, if it is of this release, or else a new one."""
        with suppress(OSError, ValueError):
            return await self._greet(self._process.reach(), release=self._release)
        try:
            return await self._greet(await self._process.start(self.namespace))
        except (OSError, ValueError) as error:
            raise SetupError(f"the egress gateway did not start: {error}\n{self._last_words()}") from None

    async def _greet(self, connection: socket.socket, **wanted: str) -> asyncio.StreamReader:
        reader, writer = await asyncio.open_unix_connection(sock=connection, limit=protocol.MAX_LINE)
        try:
            async with asyncio.timeout(_PATIENCE):
                hello = json.loads(await reader.readline())
            if not hello.items() >= {"version": protocol.VERSION, **wanted}.items():
                raise ValueError("it is of another version")
        except BaseException:
            writer.close()
            raise
        self._writer = writer
        unanswered, self._waiting = [done for done in self._waiting if done], deque()
        configure = protocol.line("configure", **self._settings, keep=list(self._addresses.values()))
        for order in configure, *self._orders.values():
            self._send(order)
        for done in unanswered:
            self._send(protocol.line("ping"), done)  # answered after all of those
        return reader

    async def _keep(self, reader: asyncio.StreamReader) -> None:
        while True:
            with suppress(OSError, ValueError):
                while line := await reader.readline():
                    self._hear(json.loads(line))
            self._hang_up()
            await self._process.end()
            log.warning("the egress gateway ended, and is being replaced. %s", self._last_words())
            for delay in itertools.chain([0.1, 1], itertools.repeat(5)):
                await asyncio.sleep(delay)
                try:
                    reader = await self._meet()
                    break
                except SetupError as error:
                    log.error("%s", error)

    def _hear(self, message: dict[str, Any]) -> None:
        if message["op"] == "done":
            if (done := self._waiting.popleft()) and not done.done():
                done.set_result(None)
        elif message["op"] == "refusal":
            with suppress(asyncio.QueueFull):
                self._refusals.put_nowait((message["machine"], Refusal(**message["refusal"])))
        else:
            log.error("a fault in the egress gateway", extra={"facts": {"exception": message["text"]}})

    async def _record(self, on_refusal: OnRefusal) -> None:
        while True:
            try:
                await on_refusal(*await self._refusals.get())
            except SandlotError as error:
                log.warning("could not record a refusal: %s", error)

    def _last_words(self) -> str:
        with suppress(OSError):
            return self._process.log.read_text(errors="replace").strip()[-2000:]
        return ""
