"""The client: a connection pool for one server, and the methods that are not about one sandbox."""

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
    """The methods that `Client` and `AsyncClient` share.

    Attributes:
        sandboxes: Lists sandboxes.
        images: Pulls and manages OCI images.
        templates: Builds and manages templates.
        snapshots: Manages sandbox snapshots.
        volumes: Manages volumes.
        credentials: Manages stored secrets.
        events: Reads the event log.
        runs: Runs one command in a temporary sandbox.
        webhooks: Manages webhooks.
        policies: Manages named egress policies.
        purge: Erases sandboxes and kept disks.
        keys: Manages API keys. Operator only.
        quotas: Manages quotas. Operator only.
    """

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
        """Create a client. It does not start a server.

        The usual proxy variables apply, except to a server on this machine. A create, delete or read whose
        connection fails is retried three times.

        Args:
            url: The server's URL. Default: `SANDLOT_URL`, or else the server running on `SANDLOT_DATA_DIR`.
            api_key: The API key. Default: `SANDLOT_API_KEY`, or else the local server's admin key, which is
                never sent to another server.
            timeout: Seconds without a response after which a request fails, or None for no limit. It does not
                limit a request's total time, and does not apply while waiting for a create or a command.
            verify: The TLS context. By default the client trusts `SSL_CERT_FILE`, or else `SSL_CERT_DIR`, or
                else certifi's bundle.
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
        """The server's URL."""
        return self._http.address.resolve()[0]

    @sync_or_async
    async def me(self) -> Identity:
        """Return the key's owner and scopes."""
        return await self._http.call(Identity, "GET", "/v1/me")

    @sync_or_async
    async def dashboard_link(self) -> str:
        """Return a URL that opens the dashboard signed in with this key. It works once, within a minute."""
        body = {"method": "POST", "url": "/v1/sign-ins"}
        answer = await self._http.call(dict[str, str], "POST", "/v1/tickets", json=body)
        return f"{self.url}/ui/#ticket={answer['ticket']}"

    @sync_or_async
    async def usage(self, principal: str | None = None, *, org: str | None = None) -> Usage:
        """Return your resource usage and quota.

        Args:
            principal: Report on this tenant instead. Operator only.
            org: That tenant's organization.
        """
        return await self._http.call(Usage, "GET", "/v1/usage", params={"principal": principal, "org": org})

    @sync_or_async
    async def agents(self) -> list[Agent]:
        """List the available coding agents and the options that each supports."""
        return await self._http.call(list[Agent], "GET", "/v1/agents")

    @sync_or_async
    async def pools(self) -> list[Pool]:
        """List the warm pools. Operator only."""
        return await self._http.call(list[Pool], "GET", "/v1/pools")

    @sync_or_async
    async def close(self) -> None:
        """Close the client's connections. A later request opens new ones."""
        await self._http.close()


class Client(BaseClient[Sync]):
    """A blocking client for one server. Threads may share it. A `with` block closes it."""

    _transport_class = BlockingTransport

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AsyncClient(BaseClient[Async]):
    """The asyncio version of `Client`. Use it from one event loop at a time."""

    _transport_class = AsyncTransport

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
