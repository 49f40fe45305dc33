"""Tickets and sign-in tokens. Browsers cannot set headers on a WebSocket or a download."""

from typing import Literal
from urllib.parse import parse_qsl, unquote

from fastapi import Request
from pydantic import BaseModel, Field

from sandlot.api.common.callers import CallerDep, CoreDep, canonicalize_request, extract_credential
from sandlot.api.common.schemas import Schema
from sandlot.api.native.formats import Timestamp, make_router
from sandlot.model.errors import Invalid

router = make_router("keys")


class TicketBody(Schema):
    url: str = Field(description="The path and query of the request.", examples=["/v1/me"])
    method: Literal["GET", "POST"] = "GET"


class Ticket(BaseModel):
    ticket: str = Field(description="Add this to the URL as the query parameter `ticket`.")
    expires_at: Timestamp


class SignIn(BaseModel):
    token: str = Field(description="Send this in place of an API key.")
    expires_at: Timestamp


@router.post("/tickets", status_code=201)
async def create_ticket(core: CoreDep, caller: CallerDep, request: Request, body: TicketBody) -> Ticket:
    """Create a single-use ticket that replaces the API key in one request. It expires in a minute."""
    if not body.url.startswith("/v1/"):
        raise Invalid("url must be a path under /v1/, with no host.", field="url")
    path, _, query = body.url.partition("?")
    canonical = canonicalize_request(body.method, unquote(path), parse_qsl(query, keep_blank_values=True))
    ticket, expires_at = await core.keys.browser_tokens.issue_ticket(
        caller, extract_credential(request), canonical
    )
    return Ticket(ticket=ticket, expires_at=expires_at)


@router.post("/sign-ins", status_code=201)
async def sign_in(core: CoreDep, caller: CallerDep, request: Request) -> SignIn:
    """Create a token with the same rights as the API key. It lasts 12 hours, or until the key is revoked."""
    token, expires_at = await core.keys.browser_tokens.sign_in(caller, extract_credential(request))
    return SignIn(token=token, expires_at=expires_at)


@router.delete("/sign-ins/current", status_code=204)
async def sign_out(core: CoreDep, request: Request) -> None:
    """Revoke the sign-in token that this request uses."""
    await core.keys.browser_tokens.sign_out(extract_credential(request))
