"""What SeaCloud's runtime adds to the file calls."""

import base64
import codecs
import mimetypes
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable
from contextlib import aclosing
from typing import Annotated

from pydantic import Field
from starlette.responses import Response

from sandlot.api.envd import connect, transfers
from sandlot.api.envd.connect import Binary, M, Message
from sandlot.api.envd.dialect import Json, Visit
from sandlot.api.envd.runtime import json_response
from sandlot.api.web import uploads
from sandlot.api.web.bodies import limited
from sandlot.model.errors import Invalid, TooLarge

_MAX_HELD = 16 << 20  # bytes of a file that is edited, or given as JSON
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


class _Batch(Message):
    files: Annotated[list[_File], Field(max_length=10_000)]


class Compose(Message):
    sources: list[str] = Field(alias="source_paths", min_length=1, max_length=10_000)
    destination: str


class Edit(Message):
    path: str
    old_text: Annotated[str, Field(min_length=1)]
    new_text: str


def sized(call: Callable[[Visit, M], Awaitable[Json]]) -> Callable[[Visit, M], Awaitable[Json]]:
    """The same call, with each entry's size as a number. Protobuf's JSON has it as a string."""

    async def answer(visit: Visit, message: M) -> Json:
        found = await call(visit, message)
        for entry in found["entries"] if "entries" in found else [found["entry"]]:
            entry["size"] = int(entry["size"])
        return found

    return answer


async def _put(visit: Visit, path: str, data: bytes, mode: int | None = None) -> Json:
    async def whole() -> AsyncIterator[bytes]:
        yield data

    return await transfers.write(visit, path, whole(), mode)


async def _beginning(visit: Visit, path: str, most: int) -> tuple[bytes, bool]:
    """Up to `most` bytes, and whether the file has more."""
    held = bytearray()
    async with aclosing(visit.core.files.read(visit.target(path))) as pieces:
        async for data in pieces:
            held += data
            if len(held) > most:
                return bytes(held[:most]), True
    return bytes(held), False


async def _whole(visit: Visit, path: str) -> bytes:
    data, more = await _beginning(visit, path, _MAX_HELD)
    if more:
        raise TooLarge(
            f"this call takes a file of up to {_MAX_HELD >> 20} MiB. Download it, or run a command."
        )
    return data


def _path(visit: Visit) -> str:
    if path := visit.request.query_params.get("path"):
        return path
    raise Invalid("path is required.", field="path")


async def write(visit: Visit) -> Response:
    await transfers.write(visit, _path(visit), uploads.content(visit.request))
    return Response(status_code=204)


async def upload(visit: Visit) -> Response:
    """JSON is an entry that names its file, unless the query does: then it is that file's content."""
    request = visit.request
    is_json = request.headers.get("content-type", "").lower().startswith("application/json")
    if not is_json or request.query_params.get("path"):
        return json_response(await transfers.upload(visit))
    file = connect.parse(_File, await limited(request, connect.MAX_MESSAGE).body())
    return json_response([await _put(visit, file.path, file.body(), file.mode)])


async def write_batch(visit: Visit) -> Response:
    """In order. A failure leaves those before it written."""
    files = connect.parse(_Batch, await connect.only_message(visit.request)).files
    written = []
    for file, data in [(file, file.body()) for file in files]:
        path = (await _put(visit, file.path, data, file.mode))["path"]
        written.append({"path": path, "bytes_written": len(data)})
    return json_response({"files": written})


async def content(visit: Visit) -> Response:
    """A file as a model would be shown it."""
    path, tokens = _path(visit), visit.request.query_params.get("max_tokens", "0")
    if not (tokens.isascii() and tokens.isdigit() and len(tokens) < 16):
        raise Invalid("max_tokens must be a whole number.", field="max_tokens")
    if (kind := mimetypes.guess_type(f"/{path}")[0]) in _IMAGES:
        data = base64.b64encode(await _whole(visit, path)).decode()
        return json_response({"type": "image", "mime_type": kind, "data": data})
    head, more = await _beginning(visit, path, min(int(tokens) * _BYTES_PER_TOKEN or _MAX_HELD, _MAX_HELD))
    text = codecs.utf_8_decode(head, "replace", not more)[0]
    return json_response({"type": "text", "content": text, "truncated": more})


async def compose(visit: Visit, message: Compose) -> Json:
    """The sources stay."""

    async def joined() -> AsyncGenerator[bytes]:
        for path in message.sources:
            async with aclosing(visit.core.files.read(visit.target(path))) as pieces:
                async for data in pieces:
                    yield data

    async with aclosing(joined()) as source:
        return await transfers.write(visit, message.destination, source)


async def edit(visit: Visit, message: Edit) -> Json:
    data, old = await _whole(visit, message.path), message.old_text.encode()
    if (count := data.count(old)) != 1:
        advice = "Give more of the text around it." if count else "Read the file again."
        raise Invalid(
            f"oldText occurs {count} times in the file, and must occur once. {advice}", field="oldText"
        )
    written = await _put(visit, message.path, data.replace(old, message.new_text.encode()))
    return {"message": f"Edited {written['path']}."}
