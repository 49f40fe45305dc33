"""Downloads and uploads."""

import posixpath
import re
from collections.abc import AsyncIterable

from starlette.responses import Response

from sandlot.api.common import uploads
from sandlot.api.common.streams import StreamedResponse, attachment_header
from sandlot.api.vendors.envd.dialect import Json, RequestContext
from sandlot.api.vendors.envd.filesystem import METADATA_PREFIX, entry_metadata
from sandlot.model.errors import Invalid, TooLarge

_RANGE = re.compile(r"bytes=(?:([0-9]{1,18})-([0-9]{1,18})?|-([0-9]{1,18}))")
_OCTET_STREAM = "application/octet-stream"
_MAX_FILES = 10_000


async def download(ctx: RequestContext) -> Response:
    files, target = ctx.core.files, ctx.target(ctx.request.query_params.get("path", ""))
    headers = {"Accept-Ranges": "bytes", **attachment_header(posixpath.basename(target.path))}
    asked = _RANGE.fullmatch(ctx.request.headers.get("range", ""))
    # HTTP requires the whole file for any other kind of range, or if the condition fails.
    if not asked or "if-range" in ctx.request.headers:
        return StreamedResponse(files.read(target), _OCTET_STREAM, headers)
    entry = await files.stat(target)
    size = (entry.referent or entry).size
    start = int(asked[1]) if asked[1] else max(size - int(asked[3]), 0)
    end = min(int(asked[2]) + 1, size) if asked[2] else size
    if start >= end:
        return Response(status_code=416, headers={"Content-Range": f"bytes */{size}"})
    headers["Content-Range"] = f"bytes {start}-{end - 1}/{size}"
    return StreamedResponse(files.read(target, (start, end)), _OCTET_STREAM, headers, status=206)


async def upload(ctx: RequestContext) -> list[Json]:
    request = ctx.request
    path = request.query_params.get("path", "")
    if not request.headers.get("content-type", "").lower().startswith("multipart/"):
        if not path:
            raise Invalid("path is required, unless the body is a form that names its files.", field="path")
        return [await write(ctx, path, uploads.decoded_body(request))]
    written: list[Json] = []
    async for part in uploads.iter_form_parts(request):
        if part.name != "file":
            raise Invalid(f"the form has a part {part.name[:64]!r}. Name each one file.", field="file")
        if path and written:  # a signature covers only one path
            raise Invalid("with path, the form holds one file. Leave path out to send more.", field="path")
        if not (path or part.filename):
            raise Invalid("a file needs its path as its filename, or in the query.", field="path")
        if len(written) == _MAX_FILES:
            raise TooLarge(f"a form holds at most {_MAX_FILES} files. Send the rest in another.")
        written.append(await write(ctx, path or part.filename, part.content))
    return written


async def write(
    ctx: RequestContext, path: str, source: AsyncIterable[bytes], mode: int | None = None
) -> Json:
    attributes = {
        METADATA_PREFIX + name.removeprefix("x-metadata-"): value
        for name, value in ctx.request.headers.items()
        if name.startswith("x-metadata-")
    }
    entry = await ctx.core.files.write(ctx.target(path), source, mode, attributes)
    view: Json = {
        "name": posixpath.basename(entry.path),
        "type": "file",
        "path": posixpath.normpath(entry.path),
    }
    if metadata := entry_metadata(entry):
        view["metadata"] = metadata
    return view
