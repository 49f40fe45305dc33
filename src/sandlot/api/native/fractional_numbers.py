"""Numbers that may be fractions, such as `disk_gb`. Cella's own client can read only whole ones."""

import math
from contextvars import ContextVar
from typing import Annotated

from pydantic import PlainSerializer
from starlette.types import ASGIApp, Receive, Scope, Send

_integers_only = ContextVar("whole_only", default=False)


def _serialize_amount(number: float) -> int | float:
    """Write 5.0 as 5. For Cella's client, round fractions up, because 0 would mean "off"."""
    return math.ceil(number) if number == int(number) or _integers_only.get() else round(number, 6)


Amount = Annotated[float, PlainSerializer(_serialize_amount, return_type=int | float)]


class CellaClientMiddleware:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        _integers_only.set(dict(scope["headers"]).get(b"user-agent", b"").startswith(b"latere-cli"))
        await self._app(scope, receive, send)
