"""Routes that honor `Idempotency-Key`."""

import asyncio
import json
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from fastapi import APIRouter, Request, Response
from starlette.types import Message

from sandlot.api.common.bodies import StrictRoute, read_json_body
from sandlot.api.common.callers import get_caller, get_core

Endpoint = TypeVar("Endpoint", bound=Callable[..., Any])


def idempotent_post(router: APIRouter, path: str) -> Callable[[Endpoint], Endpoint]:
    """Like `router.post`. A retry with the same key gets the first response, and does not run again."""

    def register(endpoint: Endpoint) -> Endpoint:
        router.add_api_route(path, endpoint, methods=["POST"], route_class_override=_IdempotentRoute)
        return endpoint

    return register


class _IdempotentRoute(StrictRoute):
    def get_route_handler(self) -> Callable[[Request], Any]:
        handle: Callable[[Request], Awaitable[Response]] = super().get_route_handler()

        async def handle_once(request: Request) -> Response:
            if not (key := request.headers.get("idempotency-key")):
                return await handle(request)
            body = json.dumps(await read_json_body(self, request), sort_keys=True)
            # The request finishes even if the client disconnects, so that its retry finds the response.
            messages: asyncio.Queue[Message] = asyncio.Queue()
            messages.put_nowait({"type": "http.request", "body": body.encode()})

            async def respond() -> str:
                response = await handle(Request(request.scope, messages.get))
                return json.dumps([response.status_code, response.media_type, bytes(response.body).decode()])

            core, caller = await get_core(request), await get_caller(request)
            described = json.dumps([request.url.path, request.url.query, body])
            status, media_type, content = json.loads(
                await core.idempotency.run(caller, key, described, respond)
            )
            return Response(content, status, media_type=media_type)

        return handle_once
