"""The code interpreter: running code as a notebook does, in contexts that keep their variables."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Any, TypedDict, Unpack

from pydantic import Field

from sandlot.sdk.arguments import Duration, Environment, RemotePath
from sandlot.sdk.http import path_segment
from sandlot.sdk.schemas import Schema, parse
from sandlot.sdk.sync_and_async import M, Resource, Stream, sync_or_async


class CodeContext(Schema):
    id: str
    language: str
    cwd: str
    user: str


class CodeOptions(TypedDict, total=False):
    language: str | None  # its default context; python if left out
    context: CodeContext | str | None
    env: Environment | None
    timeout_seconds: Duration | None


class Printed(Schema):
    stream: str = "stdout"
    text: str


class Display(Schema):
    """One value, in each format that it has. Images and PDF are in base64."""

    is_main_result: bool
    text: str | None = None
    html: str | None = Field(None, repr=False)
    markdown: str | None = Field(None, repr=False)
    latex: str | None = Field(None, repr=False)
    svg: str | None = Field(None, repr=False)
    javascript: str | None = Field(None, repr=False)
    png: str | None = Field(None, repr=False)
    jpeg: str | None = Field(None, repr=False)
    pdf: str | None = Field(None, repr=False)
    value: Any = Field(None, alias="json", repr=False)  # a list or a dict
    data: Any = Field(None, repr=False)  # a data frame's columns
    chart: Any = Field(None, repr=False)
    extra: dict[str, Any] = Field({}, repr=False)
    omitted: list[str] = Field([], repr=False)


class CodeError(Schema):
    name: str
    value: str
    traceback: str


class CodeEnd(Schema):
    execution_count: int
    timed_out: bool
    restarted: bool  # the context has lost its variables


class Execution(CodeEnd):
    stdout: str
    stderr: str
    results: list[Display]
    error: CodeError | None
    truncated: bool
    duration_ms: int

    @property
    def text(self) -> str | None:
        """Of the last expression's value."""
        return next((result.text for result in self.results if result.is_main_result), None)


CodeEvent = Printed | Display | CodeError | CodeEnd

_EVENTS: dict[str, type[CodeEvent]] = {"result": Display, "exception": CodeError, "end": CodeEnd}


def _id(context: CodeContext | str) -> str:
    return context if isinstance(context, str) else context.id


def _body(code: str, options: CodeOptions) -> dict[str, Any]:
    context = options.get("context")
    return {**options, "code": code, "context": context and _id(context)}


class CodeInterpreterMixin(Resource[M]):
    """A sandbox's calls."""

    @sync_or_async
    async def run_code(self, code: str, **options: Unpack[CodeOptions]) -> Execution:
        """An error in the code is not raised, but returned. If the caller gives up, it is interrupted."""
        path = f"{self._path}/run-code"
        return await self._http.call(
            Execution, "POST", path, json=_body(code, options), min_read_timeout=None
        )

    def stream_code(self, code: str, **options: Unpack[CodeOptions]) -> Stream[M, CodeEvent]:
        """As `run_code`, with each thing as it happens. Closing this interrupts the code."""

        async def events() -> AsyncGenerator[CodeEvent | None]:
            messages = self._http.events("POST", f"{self._path}/run-code/stream", json=_body(code, options))
            async with aclosing(messages):
                async for message in messages:
                    if not message:
                        yield None
                    elif message.event in ("stdout", "stderr"):
                        yield Printed(stream=message.event, text=parse(Printed, message.data).text)
                    elif schema := _EVENTS.get(message.event):
                        yield parse(schema, message.data)

        return Stream(self._http, events())


class CodeContexts(Resource[M]):
    """A language's default context goes by the language's name."""

    @sync_or_async
    async def create(
        self, language: str = "python", *, cwd: RemotePath | None = None, user: str | None = None
    ) -> CodeContext:
        body = {"language": language, "cwd": cwd, "user": user}
        return await self._http.call(CodeContext, "POST", self._path, json=body, min_read_timeout=None)

    @sync_or_async
    async def interrupt(self, context: CodeContext | str = "python") -> None:
        await self._http.fetch("POST", f"{self._path}/{path_segment(_id(context))}/interrupt")

    @sync_or_async
    async def restart(self, context: CodeContext | str = "python") -> CodeContext:
        """It keeps its id, and loses its variables and all that its code started."""
        path = f"{self._path}/{path_segment(_id(context))}/restart"
        return await self._http.call(CodeContext, "POST", path, min_read_timeout=None)

    @sync_or_async
    async def delete(self, context: CodeContext | str) -> None:
        await self._http.fetch("DELETE", f"{self._path}/{path_segment(_id(context))}")

    @sync_or_async
    async def list(self) -> list[CodeContext]:
        return await self._http.call(list[CodeContext], "GET", self._path)
