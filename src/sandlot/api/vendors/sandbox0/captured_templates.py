"""Templates created from a sandbox. Each is a snapshot named `template.<id>`, which keeps ids unique."""

import hashlib
import json

from pydantic import Field

from sandlot.api.common.schemas import Schema
from sandlot.api.vendors.sandbox0.formats import Json, format_time, owner_fields, parse_ref
from sandlot.api.vendors.sandbox0.template_specs import BASE
from sandlot.core.service import Core
from sandlot.model import validation
from sandlot.model.errors import Conflict
from sandlot.model.identity import Caller
from sandlot.model.snapshots import Snapshot
from sandlot.model.stored import ResourceMetadata

_PREFIX = "template."
_DISPLAY_NAME, _REQUEST, _TAG = "sandbox0.displayName", "sandbox0.request", "sandbox0.tag."  # labels


class Overrides(Schema):
    description: str = ""
    display_name: str = Field("", alias="displayName", max_length=256)
    tags: list[str] = Field([], max_length=32)


class CaptureBody(Schema):
    template_id: str
    sandbox_id: str
    spec_overrides: Overrides = Overrides()


def name_taken_error(name: str) -> Conflict:
    return Conflict(
        f"you already have a template {name}. Update it, or choose another id.", code="name_taken"
    )


def template_name(snapshot: Snapshot) -> str:
    """Return the template id, or an empty string if the snapshot is not a template."""
    return snapshot.name.removeprefix(_PREFIX) if snapshot.name.startswith(_PREFIX) else ""


async def find_all(core: Core, caller: Caller) -> list[Snapshot]:
    return [it for it in await core.snapshots.find(caller) if template_name(it)]


async def find(core: Core, caller: Caller, name: str) -> Snapshot | None:
    return next((it for it in await find_all(core, caller) if template_name(it) == name), None)


async def capture(core: Core, caller: Caller, body: CaptureBody, idempotency_key: str | None) -> Snapshot:
    """Snapshot a sandbox as a template. A retry with the same key and body returns the same snapshot."""
    overrides = body.spec_overrides
    validation.check_text("spec_overrides.displayName", overrides.display_name, 256)
    for tag in overrides.tags:
        validation.check_text("spec_overrides.tags", tag, 256)
    request = hashlib.sha256(json.dumps([idempotency_key, body.model_dump()]).encode()).hexdigest()
    labels = {f"{_TAG}{number:02}": tag for number, tag in enumerate(overrides.tags)}
    labels |= {_DISPLAY_NAME: overrides.display_name, _REQUEST: request}
    metadata = ResourceMetadata(_PREFIX + body.template_id, overrides.description, labels)
    if not (earlier := await find(core, caller, body.template_id)):
        try:
            return await core.snapshots.take(caller, parse_ref(body.sandbox_id), metadata)
        except Conflict as error:
            if error.code != "name_taken":
                raise
            earlier = await find(
                core, caller, body.template_id
            )  # a retry may have waited for the first attempt
    if earlier and idempotency_key and earlier.labels.get(_REQUEST) == request:
        return earlier
    raise name_taken_error(body.template_id)


def view(snapshot: Snapshot) -> Json:
    spec, at = snapshot.spec, format_time(snapshot.created_at)
    resources = {
        "cpu": f"{spec.limits.cpu:g}",
        "memory": f"{spec.limits.memory_mb}Mi",
        "ephemeralStorage": f"{spec.disk_mb}Mi",
    }
    times = dict.fromkeys(("startedAt", "capturedAt", "completedAt"), at)
    return {
        "template_id": template_name(snapshot),
        "scope": "team",
        **owner_fields(snapshot.owner),
        "spec": {
            "description": snapshot.description,
            "displayName": snapshot.labels.get(_DISPLAY_NAME, ""),
            "tags": [tag for label, tag in sorted(snapshot.labels.items()) if label.startswith(_TAG)],
            "mainContainer": {"image": spec.image_reference or spec.template or BASE, "resources": resources},
        },
        "status": {"creation": {"state": "ready", "stage": "publishing", **times}},
        "created_at": at,
        "updated_at": at,
    }
