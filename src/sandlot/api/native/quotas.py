"""Quotas. Only the operator manages them."""

import math
from typing import Literal, Self

from pydantic import BaseModel

from sandlot.api.native.wire import Amount, routes
from sandlot.api.web.callers import TheCaller, TheCore
from sandlot.api.web.shapes import Number, Shape, Whole
from sandlot.core.quotas import Level
from sandlot.model.quota import Quota

router = routes("quotas", "/v1/quotas")


class QuotaBody(Shape):
    """A limit that is left out is taken from the next entry in the order of lookup."""

    persistent: Whole | None = None
    ephemeral: Whole | None = None
    disk_gb: Number | None = None


class QuotaView(BaseModel):
    level: Literal["default", "org", "principal"]
    name: str
    persistent: int | None
    ephemeral: int | None
    disk_gb: Amount | None

    @classmethod
    def of(cls, level: str, name: str, quota: Quota) -> Self:
        disk_gb = quota.disk_mb and quota.disk_mb / 1024
        return cls(
            level=level, name=name, persistent=quota.persistent, ephemeral=quota.ephemeral, disk_gb=disk_gb
        )


@router.get("")
async def list_quotas(core: TheCore, caller: TheCaller) -> list[QuotaView]:
    entries = [("default", "", core.quotas.default), *await core.quotas.entries(caller)]
    return [QuotaView.of(*entry) for entry in entries]


@router.put("/{level}/{name:path}")
async def set_quota(core: TheCore, caller: TheCaller, level: Level, name: str, body: QuotaBody) -> QuotaView:
    """An organisation's applies to each of its principals apart. Nothing that exists is deleted."""
    disk_mb = None if body.disk_gb is None else math.floor(body.disk_gb * 1024)
    quota = Quota(body.persistent, body.ephemeral, disk_mb)
    await core.quotas.set(caller, level, name, quota)
    return QuotaView.of(level, name, quota)


@router.delete("/{level}/{name:path}", status_code=204)
async def clear_quota(core: TheCore, caller: TheCaller, level: Level, name: str) -> None:
    await core.quotas.clear(caller, level, name)
