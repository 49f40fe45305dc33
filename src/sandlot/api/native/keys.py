"""API keys. Only the operator manages them."""

from typing import Annotated, Self

from pydantic import BaseModel, Field

from sandlot.api.common.callers import CallerDep, CoreDep
from sandlot.api.common.schemas import Schema
from sandlot.api.native.formats import Timestamp, make_router
from sandlot.model.identity import ApiKey, Owner, Scope

router = make_router("keys")


class KeyBody(Schema):
    principal: str
    org: str = ""
    scopes: list[Annotated[Scope, Field(strict=False)]] | None = Field(None, description="By default, all.")
    name: str = Field("", description="A note on what the key is for.")


class KeyView(BaseModel):
    id: str
    name: str
    principal: str
    org: str
    scopes: list[Scope]
    created_at: Timestamp

    @classmethod
    def from_record(cls, record: ApiKey, **more: str) -> Self:
        return cls(
            id=record.id,
            name=record.name,
            principal=record.owner.principal,
            org=record.owner.org,
            scopes=sorted(record.scopes),
            created_at=record.created_at,
            **more,
        )


class NewKey(KeyView):
    key: str = Field(description="The API key. It is returned only once.")


class Identity(BaseModel):
    principal: str
    org: str
    scopes: list[Scope]
    operator: bool


@router.post("/keys", status_code=201)
async def create_key(core: CoreDep, caller: CallerDep, body: KeyBody) -> NewKey:
    """Create an API key. Operator only."""
    scopes = None if body.scopes is None else frozenset(body.scopes)
    record, key = await core.keys.create(caller, Owner(body.principal, body.org), scopes, body.name)
    return NewKey.from_record(record, key=key)


@router.get("/keys")
async def list_keys(core: CoreDep, caller: CallerDep) -> list[KeyView]:
    """List API keys. Operator only."""
    return [KeyView.from_record(record) for record in await core.keys.all(caller)]


@router.delete("/keys/{key_id}", status_code=204)
async def revoke_key(core: CoreDep, caller: CallerDep, key_id: str) -> None:
    """Revoke an API key. Operator only."""
    await core.keys.revoke(caller, key_id)


@router.get("/me")
async def who_am_i(caller: CallerDep) -> Identity:
    """Get the caller's identity and scopes."""
    return Identity(
        principal=caller.name, org=caller.owner.org, scopes=sorted(caller.scopes), operator=caller.is_operator
    )
