"""Finding an interpreter's prompt in its output."""

import asyncio
from contextlib import suppress

from sandlot.core.exec.service import FollowedOutput
from sandlot.core.repls.interpreters import CELL_ACK, CELL_PREFIX, WRAPPED_LINE_PREFIX
from sandlot.model.guest import CommandStatus, Phase
from sandlot.model.programs import PromptProtocol

PROMPT_WAIT = 0.3  # seconds to wait for an expected prompt, or after output that follows a prompt
TAIL_BYTES = 1024  # how much of the output's end is searched for a prompt

_ECHO_PREFIXES = CELL_PREFIX.encode(), WRAPPED_LINE_PREFIX.encode()
_MIN_DISTINCT_PROMPT_LENGTH = 5  # a shorter prompt counts only at the very end of the output


class PromptReader:
    """Collects a program's output since its last input, and detects its prompt."""

    def __init__(self, output: FollowedOutput, offset: int, protocol: PromptProtocol | None) -> None:
        self._output = output
        self._chunks = aiter(output)
        self._offset = offset
        self._protocol = protocol
        self._prompts = [prompt.encode() for prompt in protocol.prompts] if protocol else []
        self.reset(TAIL_BYTES * 64, echo_end="")

    def reset(self, remaining: int, echo_end: str) -> None:
        """Prepare for a new input. Output up to `echo_end`, if given, is the input's echo and is dropped."""
        self._max_bytes, self._echo_end = remaining, echo_end.encode()
        self._buffer = bytearray()
        self._tail = b""
        self._output_after_prompt = False  # a prompt appeared, followed by other output
        self.truncated = False

    @property
    def status(self) -> CommandStatus:
        return self._output.status

    @property
    def ended(self) -> bool:
        return self.status.phase is not Phase.RUNNING

    @property
    def prompt(self) -> str:
        """The prompt at which the program is waiting, or an empty string."""
        showing = [it for it in self._prompts if self._tail.endswith(it)] or self._prompts[
            : self._output_after_prompt
        ]
        return max(showing, key=len, default=b"").decode()

    @property
    def output(self) -> bytes:
        """The collected output, without the prompt."""
        if self.truncated or not self.prompt:
            return bytes(self._buffer)
        before, _, after = self._buffer.rpartition(self.prompt.encode())
        return bytes(before + after)

    async def read_to_offset(self, offset: int) -> None:
        while self._offset < offset and await self._read_chunk():
            pass

    async def read(self, may_continue: bool = False) -> None:
        """Read until a prompt or the program's end. If the next prompt is unknown, stop at a silence."""
        protocol, loop = self._protocol, asyncio.get_running_loop()
        unknown = not self._prompts or (may_continue and len(self._prompts) < 2)
        deadline = None
        with suppress(TimeoutError):
            while not any(map(self._tail.endswith, self._prompts)):
                if self._output_after_prompt:
                    deadline = deadline or loop.time() + PROMPT_WAIT
                elif protocol and unknown:
                    deadline = loop.time() + protocol.quiet_seconds
                async with asyncio.timeout_at(deadline):
                    if not await self._read_chunk():
                        return

    async def _read_chunk(self) -> bool:
        if (chunk := await anext(self._chunks, None)) is None:
            return False
        self._offset, data = chunk.end, chunk.data
        if self._echo_end:
            _, ended, data = data.partition(self._echo_end)
            self._echo_end = b"" if ended else self._echo_end
        recent = self._tail + data
        self._tail = recent[-TAIL_BYTES:]
        if self._prompts and len(usual := self._prompts[0]) >= _MIN_DISTINCT_PROMPT_LENGTH:
            _, seen, after = recent.rpartition(usual)
            if seen:  # a cell's echo means that this prompt has already been answered
                self._output_after_prompt = bool(after) and not (
                    after.startswith(_ECHO_PREFIXES) or CELL_ACK.encode() in after
                )
        remaining = self._max_bytes - len(self._buffer)
        self._buffer += data[:remaining]
        self.truncated |= len(data) > remaining
        return True
