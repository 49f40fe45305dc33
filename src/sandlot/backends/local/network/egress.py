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
from sandlot.backends.local.layout import Layout
from sandlot.backends.local.network import veth
from sandlot.backends.local.network.gateway_process import GatewayProcess
from sandlot.backends.local.runtime.launch import run_in_new_thread
from sandlot.gateway import protocol
from sandlot.model.errors import SandboxFault, SandlotError, SetupError, Unavailable
from sandlot.model.network import EgressDenial, Policy

log = logging.getLogger(__name__)

_TIMEOUT = 20  # seconds; a gateway that is silent for longer is replaced
_MAX_QUEUED_REFUSALS = 8192  # refusals that wait to be recorded


class Egress:
    def __init__(self, layout: Layout) -> None:
        self._process = GatewayProcess(layout)
        self._addresses: dict[str, str] = {}  # by machine
        self._attach_commands: dict[str, bytes] = {}  # each machine's policy, to repeat to a new gateway
        self._release = version("sandlot")
        self._address_counter = itertools.count()
        self._writer: asyncio.StreamWriter | None = None
        self._pending_acks: deque[asyncio.Future[None] | None] = deque()  # one for each order under way
        self._refusals: asyncio.Queue[tuple[str, EgressDenial]] = asyncio.Queue(_MAX_QUEUED_REFUSALS)
        self._tasks: list[asyncio.Task[None]] = []

    async def open(self) -> None:
        found = self._process.adopt()
        self._links_lost = found is None
        try:
            self.namespace = await run_in_new_thread(veth.make_namespace) if found is None else found
        except OSError as error:
            raise SetupError(f"could not make the gateway's network namespace: {error}") from None

    async def start(self, settings: dict[str, Any], on_refusal: OnRefusal) -> None:
        """Once every machine that runs has been adopted. `settings` is the `configure` order."""
        self._settings = settings
        reader = await self._connect_or_start()
        self._tasks = [
            asyncio.create_task(self._supervise(reader)),
            asyncio.create_task(self._record_refusals(on_refusal)),
        ]

    async def close(self) -> None:
        """The gateway stays for as long as it has a machine to serve."""
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        self._disconnect()
        if not self._addresses:
            await self._process.kill()
        self._process.close_pidfd()
        os.close(self.namespace)

    async def attach_network(
        self, machine: str, pid: int | Path, *, again: bool = False, preferred: Iterable[IPv4Address] = ()
    ) -> str:
        free = self._free_addresses(preferred)
        address = await run_in_new_thread(lambda: veth.create_veth(self.namespace, pid, free, again=again))
        self._addresses[machine] = str(address)
        return str(address)

    async def adopt(self, machine: str, pid: int, address: str | None) -> str:
        if address and self.adopt_address(machine, address):
            return address
        return await self.attach_network(machine, pid, again=True)

    def adopt_address(self, machine: str, address: str) -> bool:
        """Take over a link that an earlier server made, if it is still there."""
        if not self._links_lost:
            self._addresses[machine] = address
        return not self._links_lost

    async def block_traffic(self, machine: str) -> None:
        """End its connections, and allow none until the next `connect`."""
        self._attach_commands.pop(machine, None)
        if address := self._addresses.get(machine):
            await self._send_and_wait(protocol.encode_message("detach", address=address))

    def detach_network(self, machine: str) -> None:
        """The link itself goes with the machine's namespace."""
        self._attach_commands.pop(machine, None)
        if address := self._addresses.pop(machine, None):
            self._send(protocol.encode_message("detach", address=address))

    async def connect(self, machine: str, policy: Policy, privileged: bool) -> None:
        if not (address := self._addresses.get(machine)):
            raise SandboxFault("the sandbox has no link to the gateway. Stop and start it.")
        command = protocol.encode_message(
            "attach", address=address, machine=machine, policy=asdict(policy), privileged=privileged
        )
        self._attach_commands[machine] = command
        await self._send_and_wait(command)

    async def _send_and_wait(self, command: bytes) -> None:
        for _ in range(2):
            done = asyncio.Future[None]()
            self._send(command, done)
            with suppress(TimeoutError):
                async with asyncio.timeout(_TIMEOUT):
                    return await done
            self._disconnect()
        raise Unavailable("the egress gateway does not answer. See the server's log.")

    def _free_addresses(self, preferred: Iterable[IPv4Address]) -> Iterator[IPv4Address]:
        """In turn, so that an address is not used again soon. Each is tried once."""
        first, count = protocol.GATEWAY_ADDRESS + 1, protocol.VETH_NETWORK.num_addresses - 3
        taken = set(self._addresses.copy().values())
        turns = (first + number % count for number in itertools.islice(self._address_counter, count))
        return (address for address in itertools.chain(preferred, turns) if str(address) not in taken)

    def _send(self, command: bytes, done: asyncio.Future[None] | None = None) -> None:
        """With no gateway it is dropped, and `done` waits until the next one has been told everything."""
        self._pending_acks.append(done)
        if self._writer and not self._writer.is_closing():
            self._writer.write(command)

    def _disconnect(self) -> None:
        if self._writer:
            self._writer.transport.abort()
            self._writer = None

    async def _connect_or_start(self) -> asyncio.StreamReader:
        """The gateway that runs, if it is of this release, or else a new one."""
        with suppress(OSError, ValueError):
            return await self._handshake(self._process.connect(), release=self._release)
        try:
            return await self._handshake(await self._process.start(self.namespace))
        except (OSError, ValueError) as error:
            raise SetupError(f"the egress gateway did not start: {error}\n{self._log_tail()}") from None

    async def _handshake(self, connection: socket.socket, **wanted: str) -> asyncio.StreamReader:
        reader, writer = await asyncio.open_unix_connection(sock=connection, limit=protocol.MAX_LINE)
        try:
            async with asyncio.timeout(_TIMEOUT):
                hello = json.loads(await reader.readline())
            if not hello.items() >= {"version": protocol.VERSION, **wanted}.items():
                raise ValueError("it is of another version")
        except BaseException:
            writer.close()
            raise
        self._writer = writer
        unanswered, self._pending_acks = [done for done in self._pending_acks if done], deque()
        configure = protocol.encode_message(
            "configure", **self._settings, keep=list(self._addresses.values())
        )
        for command in configure, *self._attach_commands.values():
            self._send(command)
        for done in unanswered:
            self._send(protocol.encode_message("ping"), done)  # answered after all of those
        return reader

    async def _supervise(self, reader: asyncio.StreamReader) -> None:
        while True:
            with suppress(OSError, ValueError):
                while line := await reader.readline():
                    self._handle_message(json.loads(line))
            self._disconnect()
            await self._process.kill()
            log.warning("the egress gateway ended, and is being replaced. %s", self._log_tail())
            for delay in itertools.chain([0.1, 1], itertools.repeat(5)):
                await asyncio.sleep(delay)
                try:
                    reader = await self._connect_or_start()
                    break
                except SetupError as error:
                    log.error("%s", error)

    def _handle_message(self, message: dict[str, Any]) -> None:
        if message["op"] == "done":
            if (done := self._pending_acks.popleft()) and not done.done():
                done.set_result(None)
        elif message["op"] == "refusal":
            with suppress(asyncio.QueueFull):
                self._refusals.put_nowait((message["machine"], EgressDenial(**message["refusal"])))
        else:
            log.error("a fault in the egress gateway", extra={"facts": {"exception": message["text"]}})

    async def _record_refusals(self, on_refusal: OnRefusal) -> None:
        while True:
            try:
                await on_refusal(*await self._refusals.get())
            except SandlotError as error:
                log.warning("could not record a refusal: %s", error)

    def _log_tail(self) -> str:
        with suppress(OSError):
            return self._process.log.read_text(errors="replace").strip()[-2000:]
        return ""
