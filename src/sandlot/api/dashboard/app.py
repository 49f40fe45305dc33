"""Serves the dashboard's static files. They contain no data, so they need no key."""

from fastapi import FastAPI, Request, Response
from fastapi.responses import PlainTextResponse, RedirectResponse

from sandlot.api.dashboard import assets
from sandlot.core.service import Core

_CSP_DIRECTIVES = (
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self' 'unsafe-inline'",  # xterm.js writes its cell sizes and colours as inline styles
    "img-src 'self'",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    # With these, the browser refuses to turn any string into markup or script.
    "require-trusted-types-for 'script'",
    "trusted-types 'none'",
)
_HEADERS = {
    "Content-Security-Policy": "; ".join(_CSP_DIRECTIVES),
    "X-Frame-Options": "DENY",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-cache",
}


async def _redirect_to_index() -> Response:
    return RedirectResponse("ui/")  # relative, as every URL of the dashboard is


async def _serve(request: Request, name: str) -> Response:
    if not (asset := assets.find(name or "index.html")):
        return PlainTextResponse("The dashboard has no such file. It is at /ui/.", 404, _HEADERS)
    headers = {**_HEADERS, "ETag": asset.etag}
    # Browsers ignore this header over plain HTTP to a remote host, and log an error.
    if "sec-fetch-mode" in request.headers:
        headers["Cross-Origin-Opener-Policy"] = "same-origin"
    if asset.etag in request.headers.get("if-none-match", ""):
        return Response(status_code=304, headers=headers)
    return Response(asset.content, headers=headers, media_type=asset.media_type)


def build(core: Core) -> FastAPI:
    app = FastAPI(openapi_url=None, redirect_slashes=False)
    app.add_api_route("/ui", _redirect_to_index, methods=["GET", "HEAD"])
    app.add_api_route("/ui/{name:path}", _serve, methods=["GET", "HEAD"])
    return app
