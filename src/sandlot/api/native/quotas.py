"""Quotas. Only the operator manages them."""

from typing import Literal, Self

from pydantic import BaseModel, Field

from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Integer, Number, Schema
from sandlot.api.native.formats import make_router
from sandlot.api.native.fractional_numbers import Amount
from sandlot.core.quotas.service import Level
from sandlot.model.quota import Quota, parse_quota, to_gb

router = make_router("quotas", "/v1/quotas")


class QuotaBody(Schema):
    """An omitted limit comes from the external quota source, the organisation or the default."""

    persistent: Integer | None = None
    ephemeral: Integer | None = None
    disk_gb: Number | None = None
    storage_gb: Number | None = None
    templates: Integer | None = None
    builds: Integer | None = Field(None, description="Builds running at once.")
    pulls: Integer | None = Field(None, description="Image pulls and uploads running at once.")
    pool: Integer | None = Field(None, description="Warm sandboxes, over all templates.")
    image_gb: Number | None = Field(None, description="Images, templates and the build cache together.")
    max_image_gb: Number | None = Field(None, description="The size limit of one image or build step.")


class QuotaView(BaseModel):
    level: Literal["default", "org", "principal"]
    name: str
    persistent: int | None
    ephemeral: int | None
    disk_gb: Amount | None
    storage_gb: Amount | None
    templates: int | None
    builds: int | None
    pulls: int | None
    pool: int | None
    image_gb: Amount | None
    max_image_gb: Amount | None

    @classmethod
    def from_record(cls, level: str, name: str, quota: Quota) -> Self:
        return cls(
            level=level,
            name=name,
            persistent=quota.persistent,
            ephemeral=quota.ephemeral,
            disk_gb=to_gb(quota.disk_mb),
            storage_gb=to_gb(quota.storage_mb),
            templates=quota.templates,
            builds=quota.builds,
            pulls=quota.pulls,
            pool=quota.pool,
            image_gb=to_gb(quota.image_mb),
            max_image_gb=to_gb(quota.max_image_mb),
        )


@router.get("")
async def list_quotas(core: CoreDep, caller: CallerDep) -> list[QuotaView]:
    """List the default quota and all overrides. Operator only."""
    entries = [("default", "", core.quotas.default), *await core.quotas.list_entries(caller)]
    return [QuotaView.from_record(*entry) for entry in entries]


@router.put("/{level}/{name:path}")
async def set_quota(core: CoreDep, caller: CallerDep, level: Level, name: str, body: QuotaBody) -> QuotaView:
    """Set the quota of a principal or organisation. Operator only.

    An organisation's quota applies to each of its principals separately. Lowering a quota deletes nothing.
    """
    quota = parse_quota(body.model_dump())
    await core.quotas.set(caller, level, name, quota)
    return QuotaView.from_record(level, name, quota)


@router.delete("/{level}/{name:path}", status_code=204)
async def clear_quota(core: CoreDep, caller: CallerDep, level: Level, name: str) -> None:
    """Remove a quota override. Operator only."""
    await core.quotas.clear(caller, level, name)
