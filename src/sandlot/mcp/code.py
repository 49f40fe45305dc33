"""The tool for the code interpreter."""

import base64
import re
import secrets
from contextlib import suppress
from typing import Literal

from pydantic import Field

from sandlot.mcp import results
from sandlot.mcp.files import ReadFile
from sandlot.mcp.results import (
    HEAD_BYTES,
    MAX_IMAGE_BYTES,
    MAX_TEXT_BYTES,
    ResultBlocks,
    format_call,
    note,
    text,
)
from sandlot.mcp.tools import DEFAULT_WAIT, CallContext, SandboxTool, tool_hints
from sandlot.sdk.errors import SandlotError
from sandlot.sdk.interpreter import Display, Execution
from sandlot.sdk.sandbox import AsyncSandbox

_MAX_IMAGES = 10
_ANSI_COLOR = re.compile(r"\x1b\[[0-9;]*m")


class RunCode(SandboxTool):
    """Run code as a notebook cell: variables and imports last from call to call. You get what it prints, the
    value of its last expression, and its plots as images. It needs a sandbox that was created with the
    template "code-interpreter". In Python, !pip install NAME adds a package.
    """

    tool, effects = "run_code", tool_hints(destructive=True, open_world=True)

    code: str
    language: Literal["python", "javascript", "typescript", "bash"] = "python"
    timeout_seconds: float = Field(
        DEFAULT_WAIT, gt=0, le=3600, description="Interrupt the code after this long."
    )

    async def run(self, call: CallContext) -> ResultBlocks:
        box = await self.find_and_start(call)
        call.status = "running the code"
        execution = await box.run_code(
            self.code, language=self.language, timeout_seconds=self.timeout_seconds
        )
        outputs, images = [execution.stdout, execution.stderr], []
        for result in execution.results:
            if image_data := _decode_image(result):
                images.append(image_data)
            else:
                outputs.append(result.markdown or result.text or "")
            if result.omitted:
                outputs.append(f"[too large to pass on: {', '.join(result.omitted)}. Save it to a file]")
        if error := execution.error:
            trace = _ANSI_COLOR.sub("", error.traceback)
            outputs.append(trace if error.name in trace else f"{trace}\n{error.name}: {error.value}".lstrip())
        printed = "".join(each.removesuffix("\n") + "\n" for each in outputs if each).encode(errors="replace")
        blocks = (
            await self._text_blocks(box, printed)
            + await self._image_blocks(box, images)
            + self._status_notes(execution)
        )
        return blocks or note("it ran, and showed nothing")

    async def _text_blocks(self, box: AsyncSandbox, data: bytes) -> ResultBlocks:
        if len(data) <= MAX_TEXT_BYTES:
            return text(data)
        head = results.trim_partial_end(data[:HEAD_BYTES])
        tail = results.trim_partial_start(data[HEAD_BYTES - MAX_TEXT_BYTES :])
        rest = await self._save_overflow(box, data, "txt", len(head))
        gap = note(f"{len(data) - len(head) - len(tail)} bytes are left out here: {rest}")
        return text(head) + gap + text(tail)

    async def _image_blocks(self, box: AsyncSandbox, images: list[bytes]) -> ResultBlocks:
        blocks, room = ResultBlocks(), MAX_IMAGE_BYTES
        for data in images[:_MAX_IMAGES]:
            if len(data) <= room:
                blocks += results.image(data)
                room -= len(data)
            elif len(data) <= MAX_IMAGE_BYTES:
                rest = await self._save_overflow(box, data, str(results.image_type(data)))
                blocks += note(f"an image did not fit in this answer: {rest}")
            else:
                blocks += note(
                    f"an image has over {MAX_IMAGE_BYTES} bytes. Show it smaller, or with a lower dpi"
                )
        if (more := len(images) - _MAX_IMAGES) > 0:
            blocks += note(f"{more} more images are left out. Show at most {_MAX_IMAGES} in one call")
        return blocks

    async def _save_overflow(self, box: AsyncSandbox, data: bytes, suffix: str, offset: int = 0) -> str:
        """Save the data to a file, and return how to read it. A failure must not hide the code's result."""
        path = f"/tmp/run-code-{secrets.token_hex(4)}.{suffix}"
        try:
            await box.files.write(path, data)
        except SandlotError as error:
            return f"it could not be saved, since {error.message}"
        return format_call(ReadFile.tool, sandbox=self.sandbox, path=path, offset=offset)

    def _status_notes(self, execution: Execution) -> ResultBlocks:
        notes = {
            f"interrupted after {self.timeout_seconds:g} s. Raise timeout_seconds": execution.timed_out,
            "the interpreter ended, as when memory runs out, so its variables are lost": execution.restarted,
            "there was more output than the server keeps. Write large output to a file": execution.truncated,
        }
        return [block for message, applies in notes.items() if applies for block in note(message)]


def _decode_image(result: Display) -> bytes | None:
    """Return the image if it is valid. An invalid one can make a model's API reject the conversation."""
    with suppress(ValueError):
        data = base64.b64decode(result.png or result.jpeg or "")
        if results.image_type(data):
            return data
    return None
