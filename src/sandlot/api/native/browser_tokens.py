"""Tickets and sign-ins, for browsers: they can put no header on a WebSocket or a download."""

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
    ticket: str = Field(description="Add it to that URL as the query parameter `ticket`.")
    expires_at: Timestamp


class SignIn(BaseModel):
    token: str = Field(description="Send it as a key.")
    expires_at: Timestamp


@router.post("/tickets", status_code=201)
async def create_ticket(core: CoreDep, caller: CallerDep, request: Request, body: TicketBody) -> Ticket:
    """It stands in for the caller's key in that one request, once, within a minute."""
    if not body.url.startswith("/v1/"):
        raise Invalid("url must be a path under /v1/, with no host.", field="url")
    path, _, query = body.url.partition("?")
    named = canonicalize_request(body.method, unquote(path), parse_qsl(query, keep_blank_values=True))
    ticket, expires_at = await core.keys.browser_tokens.issue_ticket(
        caller, extract_credential(request), named
    )
    return Ticket(ticket=ticket, expires_at=expires_at)


@router.post("/sign-ins", status_code=201)
async def sign_in(core: CoreDep, caller: CallerDep, request: Request) -> SignIn:
    """A token that does all that the caller's key does, for 12 hours or until that key ends."""
    token, expires_at = await core.keys.browser_tokens.sign_in(caller, extract_credential(request))
    return SignIn(token=token, expires_at=expires_at)


@router.delete("/sign-ins/current", status_code=204)
async def sign_out(core: CoreDep, request: Request) -> None:
    """Void the token that this request comes with."""
    await core.keys.browser_tokens.sign_out(extract_credential(request))
