"""Tools for a sandbox's files. They never access files on the machine that runs this server."""

import base64
import posixpath
from typing import Annotated, Literal

from pydantic import Field

from sandlot.mcp import results
from sandlot.mcp.results import (
    MAX_IMAGE_BYTES,
    MAX_TEXT_BYTES,
    ResultBlocks,
    format_call,
    note,
    quote_name,
    text,
)
from sandlot.mcp.tools import CallContext, SandboxTool, tool_hints
from sandlot.sdk.errors import InvalidRequest
from sandlot.sdk.files import FileInfo
from sandlot.sdk.sandbox import AsyncSandbox

_Path = Annotated[str, Field(description="Absolute, or relative to the sandbox's working directory.")]
_Encoding = Annotated[Literal["text", "base64"], Field(description="Use base64 for binary data.")]


class ReadFile(SandboxTool):
    """Read a file in the sandbox. Text is returned in pages, and PNG, JPEG, GIF and WebP files as images."""

    tool, effects = "read_file", tool_hints(read_only=True)

    path: _Path
    offset: int = Field(0, ge=0, description="The byte to start at.")
    encoding: _Encoding = "text"

    async def run(self, call: CallContext) -> ResultBlocks:
        box = await self.find(call)
        data = await self._read(box, MAX_TEXT_BYTES + 1)
        if not data:
            return note("the file ends before this offset" if self.offset else "the file is empty")
        if self.encoding == "base64":
            page = data[: MAX_TEXT_BYTES // 4 * 3]
            return text(base64.b64encode(page)) + await self._next_page_note(box, page, data)
        if not self.offset and results.image_type(data):
            return await self._image(box)
        page = results.trim_partial_end(data[:MAX_TEXT_BYTES]) if len(data) > MAX_TEXT_BYTES else data
        shown = results.trim_partial_start(page) if self.offset else page
        if b"\0" in shown or shown.decode(errors="replace").encode() != shown:
            exact = self._read_file_call(self.offset, "base64")
            return note(f"this is not UTF-8 text. Inspect it with run_command, or get its bytes: {exact}")
        return text(shown) + await self._next_page_note(box, page, data)

    async def _read(self, box: AsyncSandbox, max_bytes: int) -> bytes:
        data = b""
        async with box.files.stream(self.path, offset=self.offset) as pieces:
            async for piece in pieces:
                if len(data := data + piece) >= max_bytes:
                    break
        return data[:max_bytes]

    async def _image(self, box: AsyncSandbox) -> ResultBlocks:
        data = await self._read(box, MAX_IMAGE_BYTES + 1)
        if len(data) > MAX_IMAGE_BYTES or not results.image_type(data):
            return note(f"this image has over {MAX_IMAGE_BYTES} bytes. Save a smaller copy, and read that")
        return results.image(data)

    async def _next_page_note(self, box: AsyncSandbox, page: bytes, data: bytes) -> ResultBlocks:
        if len(page) == len(data):
            return []
        end, info = self.offset + len(page), await box.files.stat(self.path)
        count = f"{info.size - end} " if info.type == "file" and info.size > end else ""
        return note(f"{count}more bytes: {self._read_file_call(end, self.encoding)}")

    def _read_file_call(self, offset: int, encoding: str) -> str:
        return format_call(self.tool, sandbox=self.sandbox, path=self.path, offset=offset, encoding=encoding)


class WriteFile(SandboxTool):
    """Create or overwrite a file in the sandbox. Missing directories are created."""

    tool, effects = "write_file", tool_hints(destructive=True, idempotent=True)

    path: _Path
    content: str
    encoding: _Encoding = "text"

    async def run(self, call: CallContext) -> ResultBlocks:
        data = self._decode_content()
        written = await (await self.find(call)).files.write(self.path, data)
        return text(f"Wrote {len(data)} bytes to {quote_name(written.path)}.")

    def _decode_content(self) -> bytes:
        try:
            if self.encoding == "text":
                return self.content.encode()
            return base64.b64decode("".join(self.content.split()), validate=True)
        except ValueError:
            raise InvalidRequest(f"content is not valid {self.encoding}. Nothing was written.") from None


class ListFiles(SandboxTool):
    """List a directory in the sandbox, with each file's size in bytes. A directory's name ends in a slash."""

    tool, effects = "list_files", tool_hints(read_only=True)

    path: _Path = "."
    depth: int = Field(1, ge=1, description="How many levels to list.")
    offset: int = Field(0, ge=0, description="How many entries to skip.")

    async def run(self, call: CallContext) -> ResultBlocks:
        entries = await (await self.find(call)).files.list(self.path, depth=self.depth)
        root = min((posixpath.dirname(entry.path) for entry in entries), key=len, default="")
        lines = [
            _format_entry(entry, root) for entry in sorted(entries, key=lambda entry: entry.path.split("/"))
        ]
        arguments = self.model_dump(exclude={"offset"})
        return results.paginate(lines, self.offset, self.tool, **arguments)


def _format_entry(entry: FileInfo, root: str) -> str:
    name = entry.path.removeprefix(root).lstrip("/")
    if entry.type == "directory":
        return quote_name(f"{name}/")
    return (
        f"{quote_name(name)} -> {quote_name(entry.target)}"
        if entry.target
        else f"{quote_name(name)} {entry.size}"
    )
