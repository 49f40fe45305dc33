"""A connection to one server, and the calls that concern no single sandbox."""

import ssl
from typing import Self

from sandlot.sdk.address import Address
from sandlot.sdk.arguments import Duration, seconds, with_argument_hints
from sandlot.sdk.credentials import Credentials
from sandlot.sdk.events import Events
from sandlot.sdk.http import Transport
from sandlot.sdk.images import Images
from sandlot.sdk.keys import Identity, Keys
from sandlot.sdk.monitoring import Pool, Usage
from sandlot.sdk.network import Policies
from sandlot.sdk.owners import Purge
from sandlot.sdk.quotas import Quotas
from sandlot.sdk.records import Sandboxes
from sandlot.sdk.runs import Runs
from sandlot.sdk.snapshots import Snapshots
from sandlot.sdk.sync_and_async import Async, M, Resource, Sync, sync_or_async
from sandlot.sdk.tasks import Agent
from sandlot.sdk.templates import Templates
from sandlot.sdk.transports import AsyncTransport, BlockingTransport
from sandlot.sdk.volumes import Volumes
from sandlot.sdk.webhooks import Webhooks


class BaseClient(Resource[M]):
    _transport_class: type[Transport[M]]

    @with_argument_hints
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
        http = self._transport_class(Address(url, api_key), seconds(timeout), verify)
        super().__init__(http)
        self.sandboxes = Sandboxes(http, "/v1/sandboxes")
        self.images = Images(http, "/v1/images")
        self.templates = Templates(http)
        self.snapshots = Snapshots(http)
        self.volumes = Volumes(http, "/v1/volumes")
        self.credentials = Credentials(http, "/v1/credentials")
        self.events = Events(http, "/v1/events")
        self.runs = Runs(http, "/v1/one-shot-runs")
        self.webhooks = Webhooks(http, "/v1/webhooks")
        self.policies = Policies(http, "/v1/policies")
        self.purge = Purge(http)
        self.keys = Keys(http, "/v1/keys")
        self.quotas = Quotas(http, "/v1/quotas")

    @property
    def url(self) -> str:
        return self._http.address.resolve()[0]

    @sync_or_async
    async def me(self) -> Identity:
        """Whose key this is, and what it may do."""
        return await self._http.call(Identity, "GET", "/v1/me")

    @sync_or_async
    async def dashboard_link(self) -> str:
        """A URL that opens the dashboard, signed in with this key. It works once, within a minute."""
        body = {"method": "POST", "url": "/v1/sign-ins"}
        answer = await self._http.call(dict[str, str], "POST", "/v1/tickets", json=body)
        return f"{self.url}/ui/#ticket={answer['ticket']}"

    @sync_or_async
    async def usage(self, principal: str | None = None, *, org: str | None = None) -> Usage:
        """Your own, against your quota. The operator may name a tenant."""
        return await self._http.call(Usage, "GET", "/v1/usage", params={"principal": principal, "org": org})

    @sync_or_async
    async def agents(self) -> list[Agent]:
        """The coding agents that a task can name, and the options that each honours."""
        return await self._http.call(list[Agent], "GET", "/v1/agents")

    @sync_or_async
    async def pools(self) -> list[Pool]:
        """The warm pools. For the operator."""
        return await self._http.call(list[Pool], "GET", "/v1/pools")

    @sync_or_async
    async def close(self) -> None:
        await self._http.close()


class Client(BaseClient[Sync]):
    """Threads may share one."""

    _transport_class = BlockingTransport

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AsyncClient(BaseClient[Async]):
    """For one asyncio event loop at a time."""

    _transport_class = AsyncTransport

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
