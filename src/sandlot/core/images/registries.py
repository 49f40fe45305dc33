"""Which registries a tenant may name, and which addresses the server dials for a pull."""

import asyncio
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from sandlot.backends.images import RemoteImage
from sandlot.core.images.references import is_system
from sandlot.model.addresses import Address
from sandlot.model.errors import Forbidden, SandboxFault
from sandlot.model.identity import Owner
from sandlot.model.images import ImageReference, Login, registry_endpoints
from sandlot.model.network import Rule, normalize_hostname
from sandlot.outbound import tunnels
from sandlot.outbound.destinations import AddressPolicy, Route, find_route, resolve
from sandlot.settings.schema import Settings

_CONNECT_TIMEOUT = 10  # seconds for each address
_MAX_ADDRESSES = 16
_PRIVATE_ADDRESS_MESSAGE = "its address is private or closed. The operator can open it, in registries_private"


class Registries:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._mirrors = [text.partition("=")[::2] for text in settings.registry_mirrors]
        self._denied = [Rule.parse(text) for text in settings.egress_deny]

    def check_allowed(self, owner: Owner, reference: ImageReference) -> None:
        allowed = self._settings.registries_allowed
        if allowed and not is_system(owner) and reference.registry not in allowed:
            raise Forbidden(
                f"images may come only from {', '.join(allowed)}, and not from {reference.registry}.",
                code="registry_not_allowed",
                field="image",
            )

    def remotes(self, owner: Owner, reference: ImageReference, login: Login | None) -> list[RemoteImage]:
        """Return the sources to try, in order: the mirrors, which never get the login, then the registry."""
        found = []
        for registry, mirror in self._mirrors:
            if registry == reference.registry:
                host, _, repository = f"{mirror}/{reference.repository}".partition("/")
                found.append(
                    self._remote(replace(reference, registry=host, repository=repository), None, True)
                )
        return [*found, self._remote(reference, login, is_system(owner))]

    async def check_address(self, remote: RemoteImage) -> None:
        """Reject a blocked address early. Connecting would fail too, but with a less clear error."""
        host, port = registry_endpoints(remote.reference.registry)[0]
        try:
            await self._route(remote.private, host, port)
        except PermissionError:
            message = f"cannot pull from {remote.reference.registry}: {_PRIVATE_ADDRESS_MESSAGE}."
            raise Forbidden(message, code="private_address", field="image") from None
        except OSError:
            message = f"could not pull {remote.reference}: the name {host} could not be resolved."
            raise SandboxFault(message, code="pull_failed") from None

    def _remote(self, reference: ImageReference, login: Login | None, trusted: bool) -> RemoteImage:
        settings = self._settings
        listed = [*settings.registries_private, *settings.registries_insecure]
        listed += [reference.registry] if trusted else []
        private = tuple(endpoint for registry in listed for endpoint in registry_endpoints(registry))
        insecure = reference.registry in settings.registries_insecure
        dial = partial(self._dial, private, insecure)
        return RemoteImage(reference, login, insecure, dial, private, settings.proxy.ca)

    async def _route(self, private: Sequence[tuple[str, int]], host: str, port: int) -> Route:
        listed = (host, port) in private
        denied = [rule for rule in self._denied if port in rule.ports and not listed]

        def among(found: Sequence[Address]) -> list[Address]:
            return [
                it
                for it in AddressPolicy().filter_allowed(found)
                if not any(rule.matches(None, it) for rule in denied)
            ]

        if any(rule.matches(normalize_hostname(host), None) for rule in denied):
            raise PermissionError(_PRIVATE_ADDRESS_MESSAGE)
        try:
            lookup = resolve(host.encode())
            return await find_route(host, port, lookup, None if listed else among, self._settings.proxy)
        except PermissionError:
            raise PermissionError(_PRIVATE_ADDRESS_MESSAGE) from None

    async def _dial(
        self, private: Sequence[tuple[str, int]], insecure: bool, host: str, port: int
    ) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        route = await self._route(private, host, port)
        if route.proxied:
            return await tunnels.open_connection(self._settings.proxy, route.proxied, port, insecure)
        failure = OSError()
        for address in route.addresses[:_MAX_ADDRESSES]:
            try:
                async with asyncio.timeout(_CONNECT_TIMEOUT):
                    return await asyncio.open_connection(str(address), port, limit=1 << 18)
            except TimeoutError:
                failure = OSError("it does not answer")
            except OSError as error:
                failure = error
        raise failure
