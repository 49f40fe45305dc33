"""Egress policies: each sandbox's own, and named ones."""

from collections.abc import Sequence
from typing import Literal, TypedDict, Unpack

from sandlot.sdk.http import path_segment
from sandlot.sdk.schemas import Schema
from sandlot.sdk.sync_and_async import M, Resource, sync_or_async

Action = Literal["allow", "deny"]
"""What to do with a connection."""


class RuleOptions(TypedDict, total=False):
    """Egress rules. A rule is a host, `*.domain`, address or CIDR range, with an optional `:port`.

    Attributes:
        default: The action when no rule matches. Default: `allow`.
        allow: The allowlist, up to 512 rules.
        deny: The denylist, up to 512 rules.
        precedence: Which list wins when both match. Default: `deny`.
        dns: Up to 4 name server addresses. Default: the host's.
    """

    default: Action | None
    allow: Sequence[str] | None
    deny: Sequence[str] | None
    precedence: Action | None
    dns: Sequence[str] | None


class NetworkOptions(RuleOptions, total=False):
    """A sandbox's egress rules and secret headers.

    Attributes:
        headers: Headers to add to requests outside the sandbox, by host and then by name. A value of None
            keeps the current value.
    """

    headers: dict[str, dict[str, str | None]] | None


class Rules(Schema):
    """The rules of an egress policy.

    Attributes:
        default: The action when no rule matches: `allow` or `deny`.
        allow: The allowlist.
        deny: The denylist.
        precedence: Which list wins when both match.
        dns: Name server addresses. Empty means the host's.
    """

    default: str
    allow: list[str]
    deny: list[str]
    precedence: str
    dns: list[str]


class NetworkInfo(Rules):
    """A sandbox's egress policy.

    Attributes:
        policy: The named policy that it was copied from, or None.
        headers: The names of the secret headers, by host. Values are never shown.
    """

    policy: str | None
    headers: dict[str, dict[str, None]]


class Policy(Rules):
    """A named egress policy.

    Attributes:
        name: The policy's name.
        label: A display name.
        description: A free-text description.
    """

    name: str
    label: str
    description: str


class Network(Resource[M]):
    """A sandbox's egress policy."""

    @sync_or_async
    async def get(self) -> NetworkInfo:
        """Get the policy."""
        return await self._http.call(NetworkInfo, "GET", self._path)

    @sync_or_async
    async def set(self, *, policy: str | None = None, **rules: Unpack[NetworkOptions]) -> NetworkInfo:
        """Replace the whole policy. Open connections that it forbids are reset.

        Args:
            policy: The named policy that supplies omitted fields.
        """
        return await self._http.call(NetworkInfo, "PUT", self._path, json={"policy": policy, **rules})


class Policies(Resource[M]):
    """Named egress policies. Changing one does not affect existing sandboxes, which keep a copy."""

    @sync_or_async
    async def set(
        self, name: str, *, label: str = "", description: str = "", **rules: Unpack[RuleOptions]
    ) -> Policy:
        """Create or replace a named policy. Operator only.

        Args:
            name: The policy's name.
            label: A display name.
            description: A free-text description.
        """
        body = {"label": label, "description": description, **rules}
        return await self._http.call(Policy, "PUT", f"{self._path}/{path_segment(name)}", json=body)

    @sync_or_async
    async def delete(self, name: str) -> None:
        """Delete a named policy. Operator only.

        Args:
            name: The policy's name.
        """
        await self._http.fetch("DELETE", f"{self._path}/{path_segment(name)}")

    @sync_or_async
    async def list(self) -> list[Policy]:
        """List the named policies."""
        return await self._http.call(list[Policy], "GET", self._path)
