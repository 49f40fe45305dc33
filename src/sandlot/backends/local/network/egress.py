"""Outgoing traffic: creates each machine's veth link, supervises the gateway and sends it policies."""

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
_MAX_QUEUED_REFUSALS = 8192  # denials waiting to be recorded


class Egress:
    def __init__(self, layout: Layout) -> None:
        self._process = GatewayProcess(layout)
        self._addresses: dict[str, str] = {}  # by machine
        self._attach_commands: dict[str, bytes] = {}  # each machine's policy, to replay to a new gateway
        self._release = version("sandlot")
        self._address_counter = itertools.count()
        self._writer: asyncio.StreamWriter | None = None
        self._pending_acks: deque[asyncio.Future[None] | None] = deque()  # one for each command in flight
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
        """Start or reconnect to the gateway, after adoption. `settings` is the `configure` command."""
        self._settings = settings
        reader = await self._connect_or_start()
        self._tasks = [
            asyncio.create_task(self._supervise(reader)),
            asyncio.create_task(self._record_refusals(on_refusal)),
        ]

    async def close(self) -> None:
        """Disconnect. The gateway keeps running if it still serves a machine."""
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
        """Adopt a link that a previous server created. Return False if the link was lost."""
        if not self._links_lost:
            self._addresses[machine] = address
        return not self._links_lost

    async def block_traffic(self, machine: str) -> None:
        """Close the machine's connections, and block new ones until the next `connect`."""
        self._attach_commands.pop(machine, None)
        if address := self._addresses.get(machine):
            await self._send_and_wait(protocol.encode_message("detach", address=address))

    def detach_network(self, machine: str) -> None:
        """Detach the machine from the gateway. The kernel removes the link with its namespace."""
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
        raise Unavailable("the egress gateway is not responding. See the server's log.")

    def _free_addresses(self, preferred: Iterable[IPv4Address]) -> Iterator[IPv4Address]:
        """Yield each free address once, round-robin, so that none is reused soon."""
        first, count = protocol.GATEWAY_ADDRESS + 1, protocol.VETH_NETWORK.num_addresses - 3
        taken = set(self._addresses.copy().values())
        rotation = (first + number % count for number in itertools.islice(self._address_counter, count))
        return (address for address in itertools.chain(preferred, rotation) if str(address) not in taken)

    def _send(self, command: bytes, done: asyncio.Future[None] | None = None) -> None:
        """Send a command. With no gateway it is dropped, and `done` waits for the replay to the next."""
        self._pending_acks.append(done)
        if self._writer and not self._writer.is_closing():
            self._writer.write(command)

    def _disconnect(self) -> None:
        if self._writer:
            self._writer.transport.abort()
            self._writer = None

    async def _connect_or_start(self) -> asyncio.StreamReader:
        """Connect to the running gateway if it is from this release. Otherwise start a new one."""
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
            self._send(protocol.encode_message("ping"), done)  # acknowledged after all the replayed commands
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
                log.warning("could not record an egress denial: %s", error)

    def _log_tail(self) -> str:
        with suppress(OSError):
            return self._process.log.read_text(errors="replace").strip()[-2000:]
        return ""
