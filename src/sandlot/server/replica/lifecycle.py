"""Starts a replica and its peer port, and drains it at shutdown."""

import asyncio
import logging
import os
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, aclosing, asynccontextmanager

from starlette.types import ASGIApp

from sandlot.api import Api
from sandlot.coordination.interface import Coordinator
from sandlot.core.context import Context
from sandlot.core.service import Core
from sandlot.kubernetes.backend.backend import KubernetesBackend
from sandlot.kubernetes.client.cluster import Cluster
from sandlot.kubernetes.coordination.coordinator import KubernetesCoordinator
from sandlot.kubernetes.store.store import KubernetesStore
from sandlot.model.errors import SetupError, Unavailable
from sandlot.server import listeners
from sandlot.server.replica import peer_tls
from sandlot.server.replica.forwarding import RequestForwarder
from sandlot.server.replica.peers import PeerClient
from sandlot.server.role import ServerRole
from sandlot.server.routing import ApiDispatcher
from sandlot.settings.schema import Settings

log = logging.getLogger(__name__)

_DRAIN_NOTICE_FRACTION = 1 / 4  # the share of the drain time for load balancers to notice it
_POLL_INTERVAL = 0.1  # seconds


class Replica(ServerRole):
    def __init__(self, core: Core, dispatcher: ApiDispatcher, forwarder: RequestForwarder) -> None:
        super().__init__(core, dispatcher)
        self._forwarder = forwarder

    def app(self, api: str | None) -> ASGIApp:
        return self._forwarder.app(api)

    async def drain(self) -> None:
        began, length = time.monotonic(), self.core.settings.replica_drain
        self.core.draining = True
        log.info("draining, for %g s at most", length)
        await asyncio.sleep(length * _DRAIN_NOTICE_FRACTION)
        while self._is_busy() and time.monotonic() < began + length:
            await asyncio.sleep(_POLL_INTERVAL)

    def _is_busy(self) -> bool:
        return bool(self._forwarder.in_flight or self.core.runs.active_count or self.core.holds_locks)


@asynccontextmanager
async def run_replica(settings: Settings, apis: Mapping[str, Api]) -> AsyncIterator[Replica]:
    async with AsyncExitStack() as stack:
        tls = peer_tls.create_ssl_context(settings, serving=True)
        port = stack.enter_context(
            listeners.bind_listener(settings.replica_listen, (), tls, "replica_listen")
        )
        port.listen("replica_listen")
        peers = await stack.enter_async_context(
            aclosing(PeerClient(peer_tls.create_ssl_context(settings, serving=False)))
        )
        cluster = Cluster(settings)
        stack.push_async_callback(cluster.close)
        coordinator = KubernetesCoordinator(
            cluster, _advertised_address(settings, port), settings.replica_lease, peers.query
        )
        stack.callback(asyncio.create_task(_exit_if_lease_lost(coordinator)).cancel)
        store, backend = KubernetesStore(cluster, settings), KubernetesBackend(cluster, settings)
        core = Core(Context(settings, store, backend, coordinator=coordinator))
        dispatcher = ApiDispatcher(core, apis)  # before joining, because it blocks the event loop
        try:
            await stack.enter_async_context(core.running())
        except Unavailable as error:
            raise SetupError(error.message) from None
        forwarder = RequestForwarder(dispatcher, coordinator, peers, 2 * settings.replica_lease + 5)
        await stack.enter_async_context(listeners.serve_app(port, forwarder.serve_peer))
        yield Replica(core, dispatcher, forwarder)


def _advertised_address(settings: Settings, port: listeners.Listener) -> str:
    host = settings.replica_address or port.host
    if host in ("0.0.0.0", "::"):
        raise SetupError(
            "other replicas have no address for this replica. Set replica_address to its Pod's IP."
        )
    return f"[{host}]:{port.port}" if ":" in host else f"{host}:{port.port}"


async def _exit_if_lease_lost(coordinator: Coordinator) -> None:
    """Exit without cleanup if expelled. The other replicas assume it is dead, and have recovered its work."""
    await coordinator.wait_until_expelled()
    log.error("this replica's Lease expired, and other replicas have taken over its work. Exiting.")
    os._exit(1)
