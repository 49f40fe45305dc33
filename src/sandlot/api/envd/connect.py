"""The Connect protocol with its JSON codec: messages, frames and errors."""

import asyncio
import base64
import struct
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing, asynccontextmanager
from typing import Annotated, Any, TypeVar

from pydantic import ConfigDict, PlainValidator, ValidationError
from pydantic.alias_generators import to_camel
from pydantic_core import to_json
from starlette.requests import Request
from starlette.types import Send

from sandlot.api.envd.dialect import Json
from sandlot.api.web.bodies import limited, parse_json
from sandlot.api.web.shapes import Shape, explain
from sandlot.api.web.streams import Streamed
from sandlot.model import errors
from sandlot.model.errors import Invalid, NotRunning, SandlotError, TooLarge

MEDIA_TYPE = "application/connect+json"
MAX_MESSAGE = 32 << 20

_HEAD = struct.Struct("!BI")
_LAST = 2
_LONGEST_SILENCE = 15  # seconds; proxies and some clients drop a connection that stays silent


class DeadlineExceeded(SandlotError):
    code = "deadline_exceeded"


# By our code, or else by the error's kind: the protocol's code, and the status of a unary answer.
_CODES: dict[str | type, tuple[str, int]] = {
    "unknown_user": ("unauthenticated", 401),
    "path_exists": ("already_exists", 409),
    "command_ended": ("not_found", 404),
    errors.Invalid: ("invalid_argument", 400),
    errors.Unsupported: ("unimplemented", 501),
    errors.Unauthorized: ("unauthenticated", 401),
    errors.Forbidden: ("permission_denied", 403),
    errors.NotFound: ("not_found", 404),
    errors.Conflict: ("failed_precondition", 400),
    errors.TooLarge: ("out_of_range", 400),
    errors.QuotaExceeded: ("resource_exhausted", 429),
    errors.Unavailable: ("unavailable", 503),
    DeadlineExceeded: ("deadline_exceeded", 504),
}


def failure(error: SandlotError) -> tuple[Json, int]:
    kinds: list[str | type] = [error.code, *type(error).__mro__]
    code, status = next((_CODES[kind] for kind in kinds if kind in _CODES), ("internal", 500))
    return {"code": code, "message": error.message}, status


def is_gone(error: SandlotError) -> bool:
    return isinstance(error, NotRunning) or error.code == "sandbox_not_found"


def _decoded(text: object) -> bytes:
    if not isinstance(text, str):
        raise ValueError("give a string of base64")
    return base64.b64decode(text + "=" * (-len(text) % 4), b"-_", validate=True)


Binary = Annotated[bytes, PlainValidator(_decoded)]


class Message(Shape):
    """Built at its first use, so that it costs little at the server's start."""

    model_config = ConfigDict(alias_generator=to_camel, defer_build=True)


M = TypeVar("M", bound=Message)


def parse(shape: type[M], data: bytes) -> M:
    try:
        return shape.model_validate(parse_json(data) if data else {})
    except ValidationError as error:
        raise explain([{**it, "loc": ("body", *it["loc"])} for it in error.errors()]) from None


async def only_message(request: Request) -> bytes:
    """Framed or not: some clients send a stream's request as plain JSON."""
    data = await limited(request, MAX_MESSAGE).body()
    if data[:1] not in (b"\0", b"\1"):
        return data
    if len(data) < _HEAD.size or _length(data) != len(data) - _HEAD.size:
        raise Invalid("the request must be one whole frame.")
    return data[_HEAD.size :]


async def messages(request: Request) -> AsyncIterator[bytes]:
    """Those of a client's stream, as they arrive."""
    pending = bytearray()
    async for data in request.stream():
        pending += data
        while len(pending) >= _HEAD.size and len(pending) >= (end := _HEAD.size + _length(pending)):
            yield bytes(pending[_HEAD.size : end])
            del pending[:end]
    if pending:
        raise Invalid("the request ends within a frame.")


def _length(data: bytes | bytearray) -> int:
    flags, length = _HEAD.unpack_from(data)
    if flags:
        raise Invalid("a frame's flags must be 0. Do not compress messages.")
    if length > MAX_MESSAGE:
        raise TooLarge(f"a message may be at most {MAX_MESSAGE >> 20} MiB. Send it in pieces.")
    return int(length)


def frame(message: Json, flags: int = 0) -> bytes:
    data = to_json(message)
    return _HEAD.pack(flags, len(data)) + data


def last_frame(error: SandlotError | None = None) -> bytes:
    if error and is_gone(error):
        # A client that reads neither "was not found" nor "port is not open" asks /health what happened.
        return frame({"error": {"code": "unavailable", "message": "the sandbox stopped"}}, _LAST)
    return frame({"error": failure(error)[0]} if error else {}, _LAST)


def _number(request: Request, header: str) -> int:
    text = request.headers.get(header, "0")
    if not (text.isascii() and text.isdigit() and len(text) <= 10):
        raise Invalid(f"{header} must be a whole number of up to ten digits.", field=header)
    return int(text)


def timeout_of(request: Request) -> float | None:
    return _number(request, "Connect-Timeout-Ms") / 1000 or None


class Stream(Streamed):
    """A server's stream. An error is its last frame, unless the sandbox was gone from the start."""

    def __init__(self, request: Request, messages: AsyncGenerator[Json], keepalive: Json) -> None:
        super().__init__(self._frames(messages), MEDIA_TYPE, {"X-Accel-Buffering": "no"})
        self._keepalive = frame(keepalive)
        self._timeout = timeout_of(request)
        self._interval = min(
            _number(request, "Keepalive-Ping-Interval") or _LONGEST_SILENCE, _LONGEST_SILENCE
        )
        self._ended = False

    async def _frames(self, messages: AsyncGenerator[Json]) -> AsyncGenerator[bytes]:
        begun, cause = False, None
        try:
            async with aclosing(messages):
                async for message in messages:
                    begun = True
                    yield frame(message)
        except SandlotError as error:
            if is_gone(error) and not begun:
                raise
            cause = error
        self._ended = True
        yield last_frame(cause)

    @asynccontextmanager
    async def _under_way(self, send: Send) -> AsyncIterator[None]:
        async def put(data: bytes) -> None:
            if not self._ended:
                body: dict[str, Any] = {"type": "http.response.body", "body": data, "more_body": True}
                await send(body)

        async def beat() -> None:
            while True:
                await asyncio.sleep(self._interval)
                await put(self._keepalive)

        heart = asyncio.create_task(beat())
        try:
            async with asyncio.timeout(self._timeout):
                yield
        except TimeoutError:
            await put(last_frame(DeadlineExceeded("the call's timeout passed")))
        finally:
            heart.cancel()
