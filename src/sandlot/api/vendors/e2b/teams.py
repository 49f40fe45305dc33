"""Rejects E2B's team routes, which Sandlot does not support."""

from fastapi import APIRouter

from sandlot.model.errors import Unsupported

router = APIRouter()


@router.get("/teams")
@router.get("/teams/{rest:path}")
@router.get("/unstable/teams/{rest:path}")
async def refuse_teams() -> None:
    raise Unsupported("teams are not supported: the API key decides the tenant. For limits, see /v1/quotas.")
