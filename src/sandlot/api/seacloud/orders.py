"""From the body of a create to the core's order, with this API's defaults."""

from ipaddress import IPv4Network
from typing import Annotated

from pydantic import AfterValidator, Field

from sandlot.api.envd.connect import Message
from sandlot.api.seacloud.wire import DEFAULT_TIMEOUT, NOTES, Lifetime
from sandlot.core.creating.drafts import Order
from sandlot.core.service import Core
from sandlot.core.traffic.policies import DEFAULT
from sandlot.model.errors import Invalid
from sandlot.model.network import Action, PolicyRequest
from sandlot.model.ports import Exposure
from sandlot.model.sandbox import Clocks
from sandlot.model.volumes import Mount

EVERYTHING = "0.0.0.0/0"


def _range(text: str) -> str:
    try:
        return str(IPv4Network(text.strip(), strict=False))
    except ValueError:
        raise ValueError("give an IPv4 address or range, such as 192.0.2.0/24") from None


Ranges = list[Annotated[str, AfterValidator(_range)]]


class _Network(Message):
    allow_public_traffic: bool = True
    allow_internet_access: bool | None = None
    allow_out: Ranges = []
    deny_out: Ranges = []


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

    async def order(self, core: Core) -> Order:
        network, seconds = self.network or _Network(), self.timeout or DEFAULT_TIMEOUT
        return Order(
            template=self.template.strip() or "base",
            user="root",
            workdir="/root/workspace",
            env=self.env_vars,
            labels=self.metadata,
            auto_resume=self.auto_resume,
            network=await self._policy(core, network),
            exposure=Exposure(public=network.allow_public_traffic),
            mounts=tuple(Mount(mount.path, mount.name) for mount in self.volume_mounts),
            notes={NOTES: "{}"},
            clocks=Clocks(ttl_seconds=seconds) if self.auto_pause else Clocks(hard_ttl_seconds=seconds),
        )

    async def _policy(self, core: Core, network: _Network) -> PolicyRequest:
        """`allowOut` wins. What is left out is as the operator's default policy has it."""
        internet = {self.allow_internet_access, network.allow_internet_access}
        if internet == {True, False}:
            message = "allowInternetAccess and network.allowInternetAccess disagree. Give one of them."
            raise Invalid(message, field="allowInternetAccess")
        allow, deny = tuple(network.allow_out), tuple(it for it in network.deny_out if it != EVERYTHING)
        closed = False in internet or EVERYTHING in network.deny_out
        if not (closed or allow):
            return PolicyRequest(deny=deny or None)
        default: Action = "deny" if closed else (await core.network.policies.find(DEFAULT)).default
        return PolicyRequest(default=default, allow=allow, deny=deny or None, precedence="allow")
