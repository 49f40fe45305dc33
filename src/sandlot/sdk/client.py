"""A connection to one server, and the calls that concern no single sandbox."""

import ssl
from typing import Self

from sandlot.sdk.address import Address
from sandlot.sdk.arguments import Duration, seconds, with_hints
from sandlot.sdk.credentials import Credentials
from sandlot.sdk.events import Events
from sandlot.sdk.images import Images
from sandlot.sdk.keys import Identity, Keys
from sandlot.sdk.monitoring import Pool, Usage
from sandlot.sdk.network import Policies
from sandlot.sdk.owners import Purge
from sandlot.sdk.quotas import Quotas
from sandlot.sdk.records import Sandboxes
from sandlot.sdk.runs import Runs
from sandlot.sdk.snapshots import Snapshots
from sandlot.sdk.tasks import Agent
from sandlot.sdk.templates import Templates
from sandlot.sdk.transports import AsyncWire, BlockingWire
from sandlot.sdk.twins import Async, M, Part, Sync, twin
from sandlot.sdk.volumes import Volumes
from sandlot.sdk.webhooks import Webhooks
from sandlot.sdk.wire import Wire


class BaseClient(Part[M]):
    _transport: type[Wire[M]]

    @with_hints
    def __init__(
        self,
        url: str | None = None,
        api_key: str | None = None,
        *,
        timeout: Duration | None = 120,
        verify: ssl.SSLContext | None = None,
    ) -> None:
        """By default SANDLOT_URL and SANDLOT_API_KEY, or with neither, the server on this machine.

        `timeout` is the seconds of silence that end a request. No request has a limit on its whole time.
        """
        wire = self._transport(Address(url, api_key), seconds(timeout), verify)
        super().__init__(wire)
        self.sandboxes = Sandboxes(wire, "/v1/sandboxes")
        self.images = Images(wire, "/v1/images")
        self.templates = Templates(wire)
        self.snapshots = Snapshots(wire)
        self.volumes = Volumes(wire, "/v1/volumes")
        self.credentials = Credentials(wire, "/v1/credentials")
        self.events = Events(wire, "/v1/events")
        self.runs = Runs(wire, "/v1/one-shot-runs")
        self.webhooks = Webhooks(wire, "/v1/webhooks")
        self.policies = Policies(wire, "/v1/policies")
        self.purge = Purge(wire)
        self.keys = Keys(wire, "/v1/keys")
        self.quotas = Quotas(wire, "/v1/quotas")

    @property
    def url(self) -> str:
        return self._wire.address.find()[0]

    @twin
    async def me(self) -> Identity:
        """Whose key this is, and what it may do."""
        return await self._wire.call(Identity, "GET", "/v1/me")

    @twin
    async def dashboard_link(self) -> str:
        """A URL that opens the dashboard, signed in with this key. It works once, within a minute."""
        body = {"method": "POST", "url": "/v1/sign-ins"}
        answer = await self._wire.call(dict[str, str], "POST", "/v1/tickets", json=body)
        return f"{self.url}/ui/#ticket={answer['ticket']}"

    @twin
    async def usage(self, principal: str | None = None, *, org: str | None = None) -> Usage:
        """Your own, against your quota. The operator may name a tenant."""
        return await self._wire.call(Usage, "GET", "/v1/usage", params={"principal": principal, "org": org})

    @twin
    async def agents(self) -> list[Agent]:
        """The coding agents that a task can name, and the options that each honours."""
        return await self._wire.call(list[Agent], "GET", "/v1/agents")

    @twin
    async def pools(self) -> list[Pool]:
        """The warm pools. For the operator."""
        return await self._wire.call(list[Pool], "GET", "/v1/pools")

    @twin
    async def close(self) -> None:
        await self._wire.close()


class Client(BaseClient[Sync]):
    """Threads may share one."""

    _transport = BlockingWire

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AsyncClient(BaseClient[Async]):
    """For one asyncio event loop at a time."""

    _transport = AsyncWire

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
