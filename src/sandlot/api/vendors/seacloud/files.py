"""SeaCloud's additions to the file routes."""

import base64
import codecs
import mimetypes
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable
from contextlib import aclosing
from typing import Annotated

from pydantic import Field
from starlette.responses import Response

from sandlot.api.common import uploads
from sandlot.api.common.bodies import limit_body
from sandlot.api.vendors.envd import connect, transfers
from sandlot.api.vendors.envd.connect import Binary, M, Message
from sandlot.api.vendors.envd.dialect import Json, RequestContext
from sandlot.api.vendors.envd.runtime import json_response
from sandlot.model.errors import Invalid, TooLarge

_MAX_BUFFERED_BYTES = 16 << 20  # the limit for a file that is edited or sent as JSON
_BYTES_PER_TOKEN = 4
_IMAGES = ("image/png", "image/jpeg", "image/gif", "image/webp")


class _File(Message):
    path: str
    data: Binary | None = None
    content: str | None = None
    mode: Annotated[int, Field(ge=0, le=0o7777)] | None = None

    def body(self) -> bytes:
        if self.data is not None and self.content is not None:
            raise Invalid("a file takes either data, in base64, or content.", field="data")
        return self.data or (self.content or "").encode()


class _BatchRequest(Message):
    files: Annotated[list[_File], Field(max_length=10_000)]


class ComposeRequest(Message):
    sources: list[str] = Field(alias="source_paths", min_length=1, max_length=10_000)
    destination: str


class EditRequest(Message):
    path: str
    old_text: Annotated[str, Field(min_length=1)]
    new_text: str


def with_numeric_sizes(
    call: Callable[[RequestContext, M], Awaitable[Json]],
) -> Callable[[RequestContext, M], Awaitable[Json]]:
    """Wrap a handler so that entry sizes are numbers. Protobuf's JSON encodes them as strings."""

    async def answer(ctx: RequestContext, message: M) -> Json:
        found = await call(ctx, message)
        for entry in found["entries"] if "entries" in found else [found["entry"]]:
            entry["size"] = int(entry["size"])
        return found

    return answer


async def _write_bytes(ctx: RequestContext, path: str, data: bytes, mode: int | None = None) -> Json:
    async def whole() -> AsyncIterator[bytes]:
        yield data

    return await transfers.write(ctx, path, whole(), mode)


async def _read_head(ctx: RequestContext, path: str, max_bytes: int) -> tuple[bytes, bool]:
    """Return up to `max_bytes` bytes, and whether the file has more."""
    buffered = bytearray()
    async with aclosing(ctx.core.files.read(ctx.target(path))) as pieces:
        async for data in pieces:
            buffered += data
            if len(buffered) > max_bytes:
                return bytes(buffered[:max_bytes]), True
    return bytes(buffered), False


async def _read_all(ctx: RequestContext, path: str) -> bytes:
    data, more = await _read_head(ctx, path, _MAX_BUFFERED_BYTES)
    if more:
        raise TooLarge(
            f"this call takes a file of up to {_MAX_BUFFERED_BYTES >> 20} MiB. Download it, or run a command."
        )
    return data


def _required_path(ctx: RequestContext) -> str:
    if path := ctx.request.query_params.get("path"):
        return path
    raise Invalid("path is required.", field="path")


async def write(ctx: RequestContext) -> Response:
    await transfers.write(ctx, _required_path(ctx), uploads.decoded_body(ctx.request))
    return Response(status_code=204)


async def upload(ctx: RequestContext) -> Response:
    """Upload a file. A JSON body names the file, unless the query does; then the body is the content."""
    request = ctx.request
    is_json = request.headers.get("content-type", "").lower().startswith("application/json")
    if not is_json or request.query_params.get("path"):
        return json_response(await transfers.upload(ctx))
    file = connect.parse(_File, await limit_body(request, connect.MAX_MESSAGE).body())
    return json_response([await _write_bytes(ctx, file.path, file.body(), file.mode)])


async def write_batch(ctx: RequestContext) -> Response:
    """Write files in order. After a failure, the earlier files remain written."""
    files = connect.parse(_BatchRequest, await connect.read_single_message(ctx.request)).files
    written = []
    for file, data in [(file, file.body()) for file in files]:
        path = (await _write_bytes(ctx, file.path, data, file.mode))["path"]
        written.append({"path": path, "bytes_written": len(data)})
    return json_response({"files": written})


async def content(ctx: RequestContext) -> Response:
    """Return a file's content in a form for a language model."""
    path, tokens = _required_path(ctx), ctx.request.query_params.get("max_tokens", "0")
    if not (tokens.isascii() and tokens.isdigit() and len(tokens) < 16):
        raise Invalid("max_tokens must be a whole number.", field="max_tokens")
    if (kind := mimetypes.guess_type(f"/{path}")[0]) in _IMAGES:
        data = base64.b64encode(await _read_all(ctx, path)).decode()
        return json_response({"type": "image", "mime_type": kind, "data": data})
    head, more = await _read_head(
        ctx, path, min(int(tokens) * _BYTES_PER_TOKEN or _MAX_BUFFERED_BYTES, _MAX_BUFFERED_BYTES)
    )
    text = codecs.utf_8_decode(head, "replace", not more)[0]
    return json_response({"type": "text", "content": text, "truncated": more})


async def compose(ctx: RequestContext, message: ComposeRequest) -> Json:
    """Concatenate files. The source files are kept."""

    async def joined() -> AsyncGenerator[bytes]:
        for path in message.sources:
            async with aclosing(ctx.core.files.read(ctx.target(path))) as pieces:
                async for data in pieces:
                    yield data

    async with aclosing(joined()) as source:
        return await transfers.write(ctx, message.destination, source)


async def edit(ctx: RequestContext, message: EditRequest) -> Json:
    data, old = await _read_all(ctx, message.path), message.old_text.encode()
    if (count := data.count(old)) != 1:
        advice = "Give more of the text around it." if count else "Read the file again."
        raise Invalid(
            f"oldText occurs {count} times in the file, and must occur once. {advice}", field="oldText"
        )
    written = await _write_bytes(ctx, message.path, data.replace(old, message.new_text.encode()))
    return {"message": f"Edited {written['path']}."}
