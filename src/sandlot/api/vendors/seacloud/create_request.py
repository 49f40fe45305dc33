"""Converts a create request body to the core's `CreateRequest`, with this API's defaults."""

from ipaddress import IPv4Network
from typing import Annotated

from pydantic import AfterValidator, Field

from sandlot.api.vendors.envd.connect import Message
from sandlot.api.vendors.seacloud.formats import DEFAULT_TIMEOUT, NOTES_KEY, Lifetime
from sandlot.core.network.service import DEFAULT_POLICY
from sandlot.core.service import Core
from sandlot.model.errors import Invalid
from sandlot.model.network import Action, PolicyRequest
from sandlot.model.ports import PreviewConfig
from sandlot.model.requests import CreateRequest
from sandlot.model.sandbox import Timers
from sandlot.model.volumes import Mount

ALL_IPV4 = "0.0.0.0/0"


def _normalize_cidr(text: str) -> str:
    try:
        return str(IPv4Network(text.strip(), strict=False))
    except ValueError:
        raise ValueError("give an IPv4 address or range, such as 192.0.2.0/24") from None


Cidrs = list[Annotated[str, AfterValidator(_normalize_cidr)]]


class _Network(Message):
    allow_public_traffic: bool = True
    allow_internet_access: bool | None = None
    allow_out: Cidrs = []
    deny_out: Cidrs = []


class _Mount(Message):
    name: str
    path: str


class CreateBody(Message):
    template: str = Field("", alias="templateID")
    timeout: Lifetime = 0
    wait_ready: bool = False
    env_vars: dict[str, str] = {}
    metadata: dict[str, str] = {}
    auto_pause: bool = False
    auto_resume: bool = False
    allow_internet_access: bool | None = None
    network: _Network | None = None
    volume_mounts: list[_Mount] = []

    async def to_create_request(self, core: Core) -> CreateRequest:
        network, seconds = self.network or _Network(), self.timeout or DEFAULT_TIMEOUT
        return CreateRequest(
            template=self.template.strip() or "base",
            user="root",
            workdir="/root/workspace",
            env=self.env_vars,
            labels=self.metadata,
            auto_resume=self.auto_resume,
            network=await self._policy(core, network),
            exposure=PreviewConfig(public=network.allow_public_traffic),
            mounts=tuple(Mount(mount.path, mount.name) for mount in self.volume_mounts),
            notes={NOTES_KEY: "{}"},
            clocks=Timers(ttl_seconds=seconds) if self.auto_pause else Timers(hard_ttl_seconds=seconds),
        )

    async def _policy(self, core: Core, network: _Network) -> PolicyRequest:
        """Build the network policy. `allowOut` wins. Omitted fields come from the operator's default."""
        internet = {self.allow_internet_access, network.allow_internet_access}
        if internet == {True, False}:
            message = "allowInternetAccess and network.allowInternetAccess disagree. Give one of them."
            raise Invalid(message, field="allowInternetAccess")
        allow, deny = tuple(network.allow_out), tuple(it for it in network.deny_out if it != ALL_IPV4)
        closed = False in internet or ALL_IPV4 in network.deny_out
        if not (closed or allow):
            return PolicyRequest(deny=deny or None)
        default: Action = "deny" if closed else (await core.network.policies.find(DEFAULT_POLICY)).default
        return PolicyRequest(default=default, allow=allow, deny=deny or None, precedence="allow")
