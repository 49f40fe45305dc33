"""Previews: access control for HTTP requests to a sandbox's ports."""

import asyncio
import math
import re
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager, closing, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from uuid import UUID

from sandlot.backends.guest import Connection
from sandlot.core.context import Context
from sandlot.core.monitoring.listening_ports import read_listeners
from sandlot.core.network.inbound import InboundConnections
from sandlot.core.network.preview_ports import PreviewPorts
from sandlot.core.network.preview_tokens import ALL_PORTS, PreviewTokens
from sandlot.core.network.published_ports import PublishedPorts
from sandlot.core.records import SandboxRecords
from sandlot.core.sandboxes.access import SandboxAccess
from sandlot.core.sandboxes.lifecycle import wrong_state
from sandlot.model import validation
from sandlot.model.errors import Forbidden, Invalid, SandlotError, Unauthorized
from sandlot.model.events import SYSTEM
from sandlot.model.identity import Caller, Scope
from sandlot.model.port_lease import PortLease
from sandlot.model.ports import PreviewConfig, PreviewEndpoint
from sandlot.model.sandbox import Sandbox, SandboxRef, State
from sandlot.settings.ingress import MAX_TOKEN_TTL
from sandlot.settings.schema import Settings

MAX_PORTS = 128

Dial = Callable[[bytes], Awaitable[Connection]]  # takes the first bytes to send

_LISTENERS_TIMEOUT = 3  # seconds
_HOST = re.compile(r"[A-Za-z0-9._:\[\]-]{0,255}")


def check_preview_config(exposure: PreviewConfig, settings: Settings) -> None:
    ports = [each.port for each in exposure.ports or ()]
    validation.check_range("the number of ports", len(ports), 0, MAX_PORTS)
    for port in ports:
        validation.check_range("port", port, 1, 65535)
        if ports.count(port) > 1:
            raise Invalid(f"ports has {port} twice. List each port once.", field="ports")
    if not _HOST.fullmatch(exposure.host_header.replace("${PORT}", "0")):
        message = "host_header must be a host, such as localhost:${PORT}, or empty for the visitor's own."
        raise Invalid(message, field="host_header")


def _not_exposed(port: int) -> Forbidden:
    return Forbidden(f"port {port} is not exposed. Add it to the sandbox's ports.", code="port_not_exposed")


def _token_required(exists: bool = True) -> Unauthorized:
    """Return the error for a wrong token or a missing sandbox. The message is the same for both."""
    message = "this preview is private, or does not exist. Ask its owner for a new URL."
    return Unauthorized(message, code="preview_token_required", exists=exists)


@dataclass(frozen=True, slots=True)
class PreviewGrant:
    """Permission to access a port."""

    sandbox: Sandbox
    port: int
    token: str | None = None  # a public port needs none
    expires_at: int | None = None


class Previews:
    endpoint: PreviewEndpoint  # the server sets it, once it listens

    def __init__(self, context: Context, records: SandboxRecords, access: SandboxAccess) -> None:
        self._context = context
        self._records = records
        self._access = access
        self._inbound = InboundConnections(context)
        self.published = PublishedPorts(context, records, access, self._inbound)
        self.ports = PreviewPorts(context)

    def check_config(self, config: PreviewConfig) -> None:
        check_preview_config(config, self._context.settings)

    @cached_property
    def _tokens(self) -> PreviewTokens:
        return PreviewTokens(self._context.settings)

    # Operations for the sandbox's owner

    async def issue_grant(
        self, caller: Caller, ref: SandboxRef, port: int | None, ttl: float | None = None
    ) -> PreviewGrant:
        """Issue a grant. With no `port`, its token is valid for every exposed port."""
        ttl = self._context.settings.preview_token_ttl if ttl is None else ttl
        validation.check_range("ttl_seconds", ttl, 1, MAX_TOKEN_TTL)
        sandbox = await self._records.get(caller, ref, Scope.EXEC)
        if port is None:
            port = ALL_PORTS
        else:
            validation.check_range("port", port, 1, 65535)
            if not sandbox.spec.exposure.rule(port):
                raise _not_exposed(port)
            if sandbox.spec.exposure.is_public(port):
                return PreviewGrant(sandbox, port)
        return self._sign_grant(sandbox, port, ttl)

    def grant_if_allowed(self, caller: Caller, sandbox: Sandbox, port: int) -> PreviewGrant | None:
        """Return a grant for showing a preview URL, or None if the caller may not open this port."""
        if sandbox.spec.exposure.is_public(port):
            return PreviewGrant(sandbox, port)
        if not sandbox.spec.exposure.rule(port) or Scope.EXEC not in caller.scopes:
            return None
        return self._sign_grant(sandbox, port, self._context.settings.preview_token_ttl)

    async def first_listening_port(self, caller: Caller, sandbox: Sandbox) -> int | None:
        """Return the lowest listening port that is exposed.

        This does not resume the sandbox or count as activity.
        """
        with suppress(SandlotError, TimeoutError):
            async with asyncio.timeout(_LISTENERS_TIMEOUT):
                found = await self._access.inspect(caller, sandbox.id, Scope.READ, read_listeners)
                return next((each.port for each in found if sandbox.spec.exposure.rule(each.port)), None)
        return None

    def stable_token(self, caller: Caller, sandbox: Sandbox) -> str | None:
        """Return a token for every exposed port. It stays the same until tokens are revoked."""
        if Scope.EXEC not in caller.scopes:
            return None
        return self._tokens.sign(sandbox, ALL_PORTS, int(sandbox.created_at) + validation.MAX_SECONDS)

    def is_token_valid(self, token: str, sandbox: Sandbox, port: int) -> bool:
        """Whether the token is valid for the port, even if the port is public."""
        return self._tokens.expiry(token, sandbox, port) > self._context.now()

    async def change(
        self, caller: Caller, ref: SandboxRef, edit: Callable[[PreviewConfig], PreviewConfig]
    ) -> Sandbox:
        """Change the preview settings, and close the connections that they no longer allow."""
        # Otherwise a key could make public a port that it cannot access itself.
        validation.require_scope(caller, Scope.EXEC)
        return await self._change(caller, ref, edit, "sandbox.ports-changed")

    async def revoke(self, caller: Caller, ref: SandboxRef) -> Sandbox:
        """Revoke all tokens issued so far."""
        return await self._change(
            caller, ref, lambda it: replace(it, revocations=it.revocations + 1), "sandbox.previews-revoked"
        )

    @asynccontextmanager
    async def forward(self, caller: Caller, ref: SandboxRef, port: int) -> AsyncIterator[Connection]:
        """Connect to any port, exposed or not.

        A caller with the exec scope could reach it with a command anyway.
        """
        validation.check_range("port", port, 1, 65535)
        async with self._access.enter(caller, ref, Scope.EXEC) as (sandbox, guest):
            with closing(await self._inbound.dial(sandbox, guest, port)) as connection:
                yield connection

    def close_disallowed(self, sandbox: Sandbox) -> None:
        """Close the connections that are no longer allowed after another server changed the sandbox."""
        self._inbound.close_disallowed(sandbox)

    # Operations for a preview's visitors

    async def authorize(
        self, id: UUID, port: int, tokens: Iterable[str], lease: PortLease | None = None
    ) -> PreviewGrant:
        """Authorize a visitor.

        One valid token is enough. This does not resume the sandbox or count as activity.
        """
        sandbox = await self._context.store.get(id)
        if not sandbox or sandbox.state is State.DETACHED:
            raise _token_required(exists=False)
        if lease and lease.sandbox_created_at != sandbox.created_at:  # the sandbox id was reused
            raise _token_required(exists=False)
        return self._check_tokens(sandbox, port, tokens)

    async def lease_port(self, grant: PreviewGrant) -> PortLease | None:
        """The preview's own host port. None if this server leases none, or has none left."""
        if not self.ports.enabled:
            return None
        if known := self.ports.find(grant.sandbox, grant.port):
            return known
        # Lease only for a listening port. Otherwise any visitor of a public sandbox could use up its leases.
        async with self.connect(grant) as dial:
            (await dial(b"")).close()
        return await self.ports.acquire(grant.sandbox, grant.port)

    @asynccontextmanager
    async def connect(self, grant: PreviewGrant) -> AsyncIterator[Dial]:
        """Keep the sandbox active during the block, and yield a function that connects to the port.

        A connection may be reused for a later request to the same port.
        """

        def allowed(sandbox: Sandbox) -> bool:
            try:
                return bool(self._check_tokens(sandbox, grant.port, [grant.token or ""]))
            except (Unauthorized, Forbidden):
                return False

        rule = grant.sandbox.spec.exposure.rule(grant.port)
        async with self._access.enter_authorized(grant.sandbox, SYSTEM, bool(rule and rule.wake)) as (
            sandbox,
            guest,
        ):
            if sandbox.spec.exposure != grant.sandbox.spec.exposure and not allowed(sandbox):
                raise _token_required()
            yield lambda first: self._inbound.dial(sandbox, guest, grant.port, allowed, first)

    def _sign_grant(self, sandbox: Sandbox, port: int, ttl: float) -> PreviewGrant:
        expires_at = math.ceil(self._context.now() + ttl)
        return PreviewGrant(sandbox, port, self._tokens.sign(sandbox, port, expires_at), expires_at)

    def _check_tokens(self, sandbox: Sandbox, port: int, tokens: Iterable[str]) -> PreviewGrant:
        if sandbox.spec.exposure.is_public(port):
            return PreviewGrant(sandbox, port)
        expires_at, token = max(
            ((self._tokens.expiry(token, sandbox, port), token) for token in tokens), default=(0, "")
        )
        if not expires_at:
            raise _token_required()
        if expires_at <= self._context.now():
            message = "this preview URL has expired. Ask its owner for a new one."
            raise Unauthorized(message, code="preview_token_expired")
        if not sandbox.spec.exposure.rule(port):
            raise _not_exposed(port)
        return PreviewGrant(sandbox, port, token, expires_at)

    async def _change(
        self, caller: Caller, ref: SandboxRef, edit: Callable[[PreviewConfig], PreviewConfig], type: str
    ) -> Sandbox:
        async def work(sandbox: Sandbox) -> Sandbox:
            if sandbox.state is State.DELETING:
                raise wrong_state(sandbox, "change")
            exposure = edit(sandbox.spec.exposure)
            check_preview_config(exposure, self._context.settings)
            ports = None if exposure.ports is None else [each.port for each in exposure.ports]
            event = self._records.event(sandbox, type, caller.name, public=exposure.public, ports=ports)
            changed = replace(sandbox, spec=replace(sandbox.spec, exposure=exposure))
            sandbox = await self._records.save(changed, [event])
            self._inbound.close_disallowed(sandbox)
            return sandbox

        return await self._records.change_as_caller(caller, ref, work)
