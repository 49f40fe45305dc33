"""Quotas. Only the operator manages them."""

import math
from dataclasses import replace
from typing import Literal, Self

from pydantic import BaseModel

from sandlot.api.native.amounts import Amount
from sandlot.api.native.wire import routes
from sandlot.api.web.callers import TheCaller, TheCore
from sandlot.api.web.shapes import Number, Shape, Whole
from sandlot.core.tenancy.quotas import Level
from sandlot.model.quota import Quota

router = routes("quotas", "/v1/quotas")


class QuotaBody(Shape):
    """A limit that is left out is taken from the next entry in the order of lookup."""

    persistent: Whole | None = None
    ephemeral: Whole | None = None
    disk_gb: Number | None = None
    storage_gb: Number | None = None


class QuotaView(BaseModel):
    level: Literal["default", "org", "principal"]
    name: str
    persistent: int | None
    ephemeral: int | None
    disk_gb: Amount | None
    storage_gb: Amount | None

    @classmethod
    def of(cls, level: str, name: str, quota: Quota) -> Self:
        return cls(
            level=level,
            name=name,
            persistent=quota.persistent,
            ephemeral=quota.ephemeral,
            disk_gb=quota.disk_mb and quota.disk_mb / 1024,
            storage_gb=quota.storage_mb and quota.storage_mb / 1024,
        )


@router.get("")
async def list_quotas(core: TheCore, caller: TheCaller) -> list[QuotaView]:
    default = replace(core.quotas.default, storage_mb=core.quotas.default_storage_mb)
    entries = [("default", "", default), *await core.quotas.entries(caller)]
    return [QuotaView.of(*entry) for entry in entries]


@router.put("/{level}/{name:path}")
async def set_quota(core: TheCore, caller: TheCaller, level: Level, name: str, body: QuotaBody) -> QuotaView:
    """An organisation's applies to each of its principals apart. Nothing that exists is deleted."""
    disk_mb, storage_mb = (
        gb if gb is None else math.floor(gb * 1024) for gb in (body.disk_gb, body.storage_gb)
    )
    quota = Quota(body.persistent, body.ephemeral, disk_mb, storage_mb)
    await core.quotas.set(caller, level, name, quota)
    return QuotaView.of(level, name, quota)


@router.delete("/{level}/{name:path}", status_code=204)
async def clear_quota(core: TheCore, caller: TheCaller, level: Level, name: str) -> None:
    await core.quotas.clear(caller, level, name)
