"""Schemas shared by snapshots and volumes."""

from typing import Any

from pydantic import BaseModel, Field

from sandlot.api.common.schemas import Schema
from sandlot.api.native.formats import Timestamp
from sandlot.model.stored import ResourceMetadata, StoredResource


class NamingBody(Schema):
    name: str = Field("", description="An optional name, usable instead of the id.")
    description: str = ""
    labels: dict[str, str] = {}


def to_naming(body: NamingBody | None) -> ResourceMetadata:
    return ResourceMetadata(body.name, body.description, body.labels) if body else ResourceMetadata()


class RestoreBody(Schema):
    snapshot: str = Field("", description="The snapshot's id or name.")


class StoredView(BaseModel):
    id: str
    name: str
    description: str
    labels: dict[str, str]
    created_at: Timestamp


def common_fields(item: StoredResource) -> dict[str, Any]:
    return {name: getattr(item, name) for name in StoredView.model_fields}
