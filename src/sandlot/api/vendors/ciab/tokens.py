"""Accepts the API key in the query string, because a browser's EventSource cannot send headers."""

from urllib.parse import unquote_to_bytes

from starlette.types import ASGIApp, Receive, Scope, Send


class QueryTokenMiddleware:
    """Moves `?token=` to a header, so later handlers never see it in a URL. An existing header wins."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        pairs = scope["query_string"].split(b"&")
        if tokens := [pair for pair in pairs if pair.startswith(b"token=")]:
            scope["query_string"] = b"&".join(pair for pair in pairs if not pair.startswith(b"token="))
            key = unquote_to_bytes(tokens[0].removeprefix(b"token="))
            scope["headers"] = [*scope["headers"], (b"x-api-key", key)]
        await self._app(scope, receive, send)
