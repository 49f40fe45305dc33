"""The shapes that snapshots and volumes share."""

from typing import Any

from pydantic import BaseModel, Field

from sandlot.api.native.wire import Time
from sandlot.api.web.shapes import Shape
from sandlot.model.stored import Naming, Stored


class NamingBody(Shape):
    name: str = Field("", description="To use in place of its id.")
    description: str = ""
    labels: dict[str, str] = {}


def naming(body: NamingBody | None) -> Naming:
    return Naming(body.name, body.description, body.labels) if body else Naming()


class RestoreBody(Shape):
    snapshot: str = Field("", description="Its id or name.")


class StoredView(BaseModel):
    id: str
    name: str
    description: str
    labels: dict[str, str]
    created_at: Time


def common(item: Stored) -> dict[str, Any]:
    return {name: getattr(item, name) for name in StoredView.model_fields}
