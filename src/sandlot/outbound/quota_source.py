"""Fetches a tenant's quota from an external service."""

from typing import Annotated

from pydantic import BaseModel, Field, ValidationError

from sandlot.model.identity import Owner
from sandlot.model.proxy import UpstreamProxy
from sandlot.model.quota import Quota, parse_quota
from sandlot.outbound import http

_TIMEOUT = 2  # seconds; a create waits for this
_MAX_RESPONSE_BYTES = 16 << 10

_Count = Annotated[int, Field(ge=0, le=2**40)]
_Size = Annotated[float, Field(ge=0, le=2**30)]


class _QuotaResponse(BaseModel, strict=True, extra="forbid"):
    persistent: _Count | None = None
    ephemeral: _Count | None = None
    disk_gb: _Size | None = None
    storage_gb: _Size | None = None
    templates: _Count | None = None
    builds: _Count | None = None
    pulls: _Count | None = None
    pool: _Count | None = None
    image_gb: _Size | None = None
    max_image_gb: _Size | None = None


async def fetch_quota(url: str, token: str | None, owner: Owner, proxy: UpstreamProxy = http.DIRECT) -> Quota:
    """Raises http.RequestFailed, also on a 404: a mistyped URL must not grant the default quota."""
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    query = {"principal": owner.principal, "org": owner.org}
    status, body = await http.get(url, query, headers, _TIMEOUT, _MAX_RESPONSE_BYTES, proxy)
    if status == 204:
        return Quota()
    if status != 200:
        raise http.RequestFailed(f"it answered {status}")
    try:
        answer = _QuotaResponse.model_validate_json(body)
    except ValidationError:
        raise http.RequestFailed(
            f"its answer is not a JSON object of {', '.join(_QuotaResponse.model_fields)}"
        ) from None
    return parse_quota(answer.model_dump())
