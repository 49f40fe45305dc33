"""The client for a context's kernel bridge. The agent runs the bridge, so it survives a server restart."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Mapping
from contextlib import aclosing, suppress
from dataclasses import replace
from functools import cache
from importlib.resources import files
from typing import Annotated

from pydantic import Field, TypeAdapter, ValidationError
from pydantic_core import to_json

from sandlot.backends.guest import Guest, Output
from sandlot.kernels import protocol
from sandlot.model import validation
from sandlot.model.errors import Conflict, Invalid, NotFound, SandboxFault, SandlotError, Unsupported
from sandlot.model.guest import CommandRequest, CommandStatus, GuestPath, OutputStream
from sandlot.model.interpreter import CodeContext, ExecutionEnd, ExecutionError, ExecutionEvent

MAX_CONTEXTS = 64

_NOTES = "code context"
_TIMEOUT = 120  # seconds for a kernel to start
_VALUE_BYTES = 64  # approximate memory cost of one parsed JSON value
_HINT = "The template code-interpreter has all that is needed."


@cache
def _bridge_sources() -> dict[str, bytes]:
    own = [it for it in files("sandlot.kernels").iterdir() if it.name.endswith((".py", ".cjs"))]
    main = {"__main__.py": b"from kernels.bridge import main\nmain()\n"}
    return main | {f"kernels/{it.name}": it.read_bytes() for it in own}


@cache
def _adapters() -> tuple[TypeAdapter[ExecutionEvent], TypeAdapter[CodeContext]]:
    return TypeAdapter(Annotated[ExecutionEvent, Field(discriminator="type")]), TypeAdapter(CodeContext)


async def list_running_contexts(guest: Guest) -> list[CodeContext]:
    found = []
    async with aclosing(guest.commands(notes=_NOTES, phase="running")) as statuses:
        async for status in statuses:
            found.append(_parse_context(status))
            if len(found) == 2 * MAX_CONTEXTS:
                break
    return found


def _parse_context(status: CommandStatus) -> CodeContext:
    try:
        return _adapters()[1].validate_json(status.memo)
    except ValidationError:
        raise _invalid_response() from None


class KernelBridge:
    def __init__(self, guest: Guest, id: str) -> None:
        self._guest = guest
        self._command_id = f"context-{id}"
        self._directory = f"/dev/shm/.{self._command_id}"  # needs no disk space, and is cleared by a stop

    async def find(self) -> CodeContext | None:
        try:
            return _parse_context(await self._guest.status(self._command_id))
        except NotFound:
            return None

    async def start(self, context: CodeContext, request: CommandRequest) -> None:
        """Start the bridge. `request` gives its environment, working directory and user."""
        assert request.user
        await self._remove_files()
        for name, source in _bridge_sources().items():
            await self._guest.write(GuestPath(f"{self._directory}/{name}", "/", request.user), _once(source))
        argv, memo = ["python3", "-B", self._directory, context.language], to_json(context).decode()
        request = replace(request, argv=argv, stdin=True, notes=_NOTES, memo=memo)
        try:
            with self._guest.run(self._command_id, request, validation.MAX_SECONDS) as output:
                await _await_start(output)
        except SandlotError:
            await self.stop()
            raise

    async def stop(self) -> None:
        """Kill the bridge and every process that its code started."""
        with suppress(NotFound):
            await self._guest.kill(self._command_id)
        await self._remove_files()

    async def send(self, request: Mapping[str, object]) -> None:
        with suppress(NotFound, Conflict):  # the bridge has ended, which its output will report
            await self._guest.send_input(self._command_id, _once(b"\n%s\n" % to_json(request)), close=False)

    async def stream_events(self, run: str) -> AsyncGenerator[tuple[ExecutionEvent, int] | None]:
        """Yield None once subscribed, then each of the run's events with its estimated size in memory."""
        offset = (await self._guest.status(self._command_id)).output_bytes
        with self._guest.output(self._command_id, offset, follow=True) as output:
            await output.wait_started()
            yield None
            async with aclosing(_read_events(output, run)) as events:
                async for event in events:
                    yield event

    async def _remove_files(self) -> None:
        with suppress(NotFound):
            await self._guest.remove(GuestPath(self._directory, "/", self._guest.superuser), recursive=True)


async def _await_start(output: Output) -> None:
    try:
        async with asyncio.timeout(_TIMEOUT), aclosing(_read_events(output, protocol.START)) as events:
            await output.wait_started()
            first, _ = await anext(events)
    except TimeoutError:
        raise SandboxFault(f"the kernel did not start in {_TIMEOUT} s.") from None
    except Invalid as error:
        if error.code != "program_not_found":
            raise
        raise Unsupported(f"running code needs python3 in the sandbox. {_HINT}", code="no_kernel") from None
    if isinstance(first, ExecutionError):
        raise Unsupported(f"{first.value[:2000]} {_HINT}", code="no_kernel")


async def _read_events(output: Output, run: str) -> AsyncGenerator[tuple[ExecutionEvent, int]]:
    prefix, pending, stderr_tail = f"{run} ".encode(), bytearray(), b""
    async for chunk in output:
        if chunk.source is not OutputStream.STDOUT:
            stderr_tail = (stderr_tail + chunk.data)[-2000:]
            continue
        start = 0
        while True:
            end = chunk.data.find(b"\n", start)
            pending += chunk.data[start : None if end < 0 else end]
            if len(pending) > protocol.MAX_BYTES:
                raise _invalid_response()
            if end < 0:
                break
            line, start = bytes(pending), end + 1
            pending.clear()
            if line.startswith(prefix):  # other lines belong to a run whose client disconnected
                yield (parsed := _parse(line.removeprefix(prefix)))
                if isinstance(parsed[0], ExecutionEnd):
                    return
    output_text = stderr_tail.decode(errors="replace")
    yield (
        ExecutionError("error", "ContextEnded", "The context was restarted, deleted or killed.", output_text),
        0,
    )
    yield ExecutionEnd("end", restarted=True), 0


def _parse(line: bytes) -> tuple[ExecutionEvent, int]:
    if (values := protocol.count_values(line)) <= protocol.MAX_VALUES:
        with suppress(ValidationError):
            return _adapters()[0].validate_json(line), len(line) + _VALUE_BYTES * values
    raise _invalid_response()


async def _once(data: bytes) -> AsyncIterator[bytes]:
    yield data


def _invalid_response() -> SandboxFault:
    return SandboxFault("the context sent an invalid response. Restart it.", code="context_fault")
