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

from sandlot.api.common.bodies import limit_body, parse_json
from sandlot.api.common.schemas import Schema, to_invalid_error
from sandlot.api.common.streams import StreamedResponse
from sandlot.api.vendors.envd.dialect import Json
from sandlot.model import errors
from sandlot.model.errors import Invalid, NotRunning, SandlotError, TooLarge

MEDIA_TYPE = "application/connect+json"
MAX_MESSAGE = 32 << 20

_FRAME_HEADER = struct.Struct("!BI")
_END_STREAM_FLAG = 2
_MAX_KEEPALIVE_INTERVAL = 15  # seconds; proxies and some clients drop a connection that stays silent


class DeadlineExceeded(SandlotError):
    code = "deadline_exceeded"


# Maps an error code, or else an error class, to the Connect code and the HTTP status of a unary response.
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


def render_error(error: SandlotError) -> tuple[Json, int]:
    kinds: list[str | type] = [error.code, *type(error).__mro__]
    code, status = next((_CODES[kind] for kind in kinds if kind in _CODES), ("internal", 500))
    return {"code": code, "message": error.message}, status


def is_sandbox_gone(error: SandlotError) -> bool:
    return isinstance(error, NotRunning) or error.code == "sandbox_not_found"


def _decode_base64(text: object) -> bytes:
    if not isinstance(text, str):
        raise ValueError("give a string of base64")
    return base64.b64decode(text + "=" * (-len(text) % 4), b"-_", validate=True)


Binary = Annotated[bytes, PlainValidator(_decode_base64)]


class Message(Schema):
    """A protocol message. Its schema is built on first use, to keep server startup fast."""

    model_config = ConfigDict(alias_generator=to_camel, defer_build=True)


M = TypeVar("M", bound=Message)


def parse(schema: type[M], data: bytes) -> M:
    try:
        return schema.model_validate(parse_json(data) if data else {})
    except ValidationError as error:
        raise to_invalid_error([{**it, "loc": ("body", *it["loc"])} for it in error.errors()]) from None


async def read_single_message(request: Request) -> bytes:
    """Read one message, framed or not: some clients send a streaming call's request as plain JSON."""
    data = await limit_body(request, MAX_MESSAGE).body()
    if data[:1] not in (b"\0", b"\1"):
        return data
    if len(data) < _FRAME_HEADER.size or _frame_length(data) != len(data) - _FRAME_HEADER.size:
        raise Invalid("the request must be one whole frame.")
    return data[_FRAME_HEADER.size :]


async def iter_messages(request: Request) -> AsyncIterator[bytes]:
    """Yield the messages of a client stream as they arrive."""
    pending = bytearray()
    async for data in request.stream():
        pending += data
        while len(pending) >= _FRAME_HEADER.size and len(pending) >= (
            end := _FRAME_HEADER.size + _frame_length(pending)
        ):
            yield bytes(pending[_FRAME_HEADER.size : end])
            del pending[:end]
    if pending:
        raise Invalid("the request ends within a frame.")


def _frame_length(data: bytes | bytearray) -> int:
    flags, length = _FRAME_HEADER.unpack_from(data)
    if flags:
        raise Invalid("a frame's flags must be 0. Do not compress messages.")
    if length > MAX_MESSAGE:
        raise TooLarge(f"a message may be at most {MAX_MESSAGE >> 20} MiB. Send it in pieces.")
    return int(length)


def encode_frame(message: Json, flags: int = 0) -> bytes:
    data = to_json(message)
    return _FRAME_HEADER.pack(flags, len(data)) + data


def end_stream_frame(error: SandlotError | None = None) -> bytes:
    if error and is_sandbox_gone(error):
        # Unless the message has "was not found" or "port is not open", the client queries /health.
        return encode_frame(
            {"error": {"code": "unavailable", "message": "the sandbox stopped"}}, _END_STREAM_FLAG
        )
    return encode_frame({"error": render_error(error)[0]} if error else {}, _END_STREAM_FLAG)


def _int_header(request: Request, header: str) -> int:
    text = request.headers.get(header, "0")
    if not (text.isascii() and text.isdigit() and len(text) <= 10):
        raise Invalid(f"{header} must be a whole number of up to ten digits.", field=header)
    return int(text)


def request_timeout(request: Request) -> float | None:
    return _int_header(request, "Connect-Timeout-Ms") / 1000 or None


class ServerStream(StreamedResponse):
    """A streaming response. An error is sent as the last frame, unless the sandbox was already gone."""

    def __init__(self, request: Request, messages: AsyncGenerator[Json], keepalive: Json) -> None:
        super().__init__(self._frames(messages), MEDIA_TYPE, {"X-Accel-Buffering": "no"})
        self._keepalive = encode_frame(keepalive)
        self._timeout = request_timeout(request)
        self._interval = min(
            _int_header(request, "Keepalive-Ping-Interval") or _MAX_KEEPALIVE_INTERVAL,
            _MAX_KEEPALIVE_INTERVAL,
        )
        self._ended = False

    async def _frames(self, messages: AsyncGenerator[Json]) -> AsyncGenerator[bytes]:
        begun, cause = False, None
        try:
            async with aclosing(messages):
                async for message in messages:
                    begun = True
                    yield encode_frame(message)
        except SandlotError as error:
            if is_sandbox_gone(error) and not begun:
                raise
            cause = error
        self._ended = True
        yield end_stream_frame(cause)

    @asynccontextmanager
    async def _while_streaming(self, send: Send) -> AsyncIterator[None]:
        async def put(data: bytes) -> None:
            if not self._ended:
                body: dict[str, Any] = {"type": "http.response.body", "body": data, "more_body": True}
                await send(body)

        async def send_heartbeats() -> None:
            while True:
                await asyncio.sleep(self._interval)
                await put(self._keepalive)

        heartbeat_task = asyncio.create_task(send_heartbeats())
        try:
            async with asyncio.timeout(self._timeout):
                yield
        except TimeoutError:
            await put(end_stream_frame(DeadlineExceeded("the call's timeout passed")))
        finally:
            heartbeat_task.cancel()
