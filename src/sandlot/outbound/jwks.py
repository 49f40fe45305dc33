"""Fetching an identity provider's public keys."""

from typing import Any

from pydantic import BaseModel, ValidationError

from sandlot.model.proxy import UpstreamProxy
from sandlot.outbound import http

_TIMEOUT = 3  # seconds
_MAX_RESPONSE_BYTES = 256 << 10


class _KeySet(BaseModel):
    keys: list[dict[str, Any]]


async def fetch_keys(url: str, proxy: UpstreamProxy = http.DIRECT) -> list[dict[str, Any]]:
    """Raises http.RequestFailed."""
    status, body = await http.get(url, {}, {}, _TIMEOUT, _MAX_RESPONSE_BYTES, proxy)
    if status != 200:
        raise http.RequestFailed(f"it answered {status}")
    try:
        return _KeySet.model_validate_json(body).keys
    except ValidationError:
        raise http.RequestFailed('its answer is not a JSON object with a list of "keys"') from None
