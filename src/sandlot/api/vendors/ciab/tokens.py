"""A key in the query, for a browser's EventSource, which cannot send a header."""

from urllib.parse import unquote_to_bytes

from starlette.types import ASGIApp, Receive, Scope, Send


class QueryTokenMiddleware:
    """Moves `?token=` into a header, so nothing behind this sees it in a URL. A header of its own wins."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        pairs = scope["query_string"].split(b"&")
        if tokens := [pair for pair in pairs if pair.startswith(b"token=")]:
            scope["query_string"] = b"&".join(pair for pair in pairs if not pair.startswith(b"token="))
            key = unquote_to_bytes(tokens[0].removeprefix(b"token="))
            scope["headers"] = [*scope["headers"], (b"x-api-key", key)]
        await self._app(scope, receive, send)
