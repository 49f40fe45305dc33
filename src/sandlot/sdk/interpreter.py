"""The code interpreter: runs code like a notebook, in contexts that keep their variables."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Any, TypedDict, Unpack

from pydantic import Field

from sandlot.sdk.arguments import Duration, Environment, RemotePath
from sandlot.sdk.http import path_segment
from sandlot.sdk.schemas import Schema, parse
from sandlot.sdk.sync_and_async import M, Resource, Stream, sync_or_async


class CodeContext(Schema):
    """An interpreter process with its own variables.

    Attributes:
        id: The context's id.
        language: Its language.
        cwd: Its working directory.
        user: The user that it runs as.
    """

    id: str
    language: str
    cwd: str
    user: str


class CodeOptions(TypedDict, total=False):
    """Options for running code. Give `language` or `context`, not both.

    Attributes:
        language: Use the default context of `python` (the default), `javascript`, `typescript` or `bash`.
        context: The context to run in, or its id.
        env: Environment variables for this run only.
        timeout_seconds: Interrupt the code after this long, and kill it 5 seconds later. Default: no limit.
    """

    language: str | None
    context: CodeContext | str | None
    env: Environment | None
    timeout_seconds: Duration | None


class Printed(Schema):
    """Text that the code printed.

    Attributes:
        stream: `stdout` or `stderr`.
        text: The text.
    """

    stream: str = "stdout"
    text: str


class Display(Schema):
    """One displayed value, in each format that it has. The content is untrusted.

    Attributes:
        is_main_result: Whether it is the value of the last expression.
        text: Plain text.
        html: HTML.
        markdown: Markdown.
        latex: LaTeX.
        svg: An SVG image.
        javascript: JavaScript.
        png: A PNG image, in base64.
        jpeg: A JPEG image, in base64.
        pdf: A PDF document, in base64.
        value: A list or dict. The API calls this format `json`.
        data: A data frame's columns.
        chart: A matplotlib figure's type, labels and points.
        extra: Other formats, by media type.
        omitted: The formats that were dropped to keep the result under 16 MiB.
    """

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
    value: Any = Field(None, alias="json", repr=False)
    data: Any = Field(None, repr=False)
    chart: Any = Field(None, repr=False)
    extra: dict[str, Any] = Field({}, repr=False)
    omitted: list[str] = Field([], repr=False)


class CodeError(Schema):
    """An exception that the code raised.

    Attributes:
        name: The exception's type.
        value: Its message.
        traceback: Its traceback.
    """

    name: str
    value: str
    traceback: str


class CodeEnd(Schema):
    """The last event of a run.

    Attributes:
        execution_count: The run's sequence number in its context.
        timed_out: Whether the timeout expired.
        restarted: Whether the interpreter process ended, so that the context lost its variables.
    """

    execution_count: int
    timed_out: bool
    restarted: bool


class Execution(CodeEnd):
    """The result of `run_code`.

    Attributes:
        stdout: Standard output, up to 16 MiB.
        stderr: Standard error, up to 16 MiB.
        results: The displayed values and the last expression's value, up to 1,000.
        error: The exception that the code raised, or None.
        truncated: Whether output, results or the error exceeded their limits.
        duration_ms: The run time, in milliseconds.
    """

    stdout: str
    stderr: str
    results: list[Display]
    error: CodeError | None
    truncated: bool
    duration_ms: int

    @property
    def text(self) -> str | None:
        """The last expression's value as text, or None."""
        return next((result.text for result in self.results if result.is_main_result), None)


CodeEvent = Printed | Display | CodeError | CodeEnd
"""An event of `stream_code`. The last event is a `CodeEnd`."""

_EVENTS: dict[str, type[CodeEvent]] = {"result": Display, "exception": CodeError, "end": CodeEnd}


def _id(context: CodeContext | str) -> str:
    return context if isinstance(context, str) else context.id


def _body(code: str, options: CodeOptions) -> dict[str, Any]:
    context = options.get("context")
    return {**options, "code": code, "context": context and _id(context)}


class CodeInterpreterMixin(Resource[M]):
    """The sandbox methods that run code."""

    @sync_or_async
    async def run_code(self, code: str, **options: Unpack[CodeOptions]) -> Execution:
        """Run code like a notebook cell, in a sandbox from the `code-interpreter` template.

        An exception in the code is returned as `error`, not raised. If the caller is interrupted, so is the
        code.

        Args:
            code: The source code, up to 16 MiB.
        """
        path = f"{self._path}/run-code"
        return await self._http.call(
            Execution, "POST", path, json=_body(code, options), min_read_timeout=None
        )

    def stream_code(self, code: str, **options: Unpack[CodeOptions]) -> Stream[M, CodeEvent]:
        """Run code like `run_code`, and stream its events. Closing the stream interrupts the code.

        Args:
            code: The source code, up to 16 MiB.
        """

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
    """A sandbox's code interpreter contexts."""

    @sync_or_async
    async def create(
        self, language: str = "python", *, cwd: RemotePath | None = None, user: str | None = None
    ) -> CodeContext:
        """Create a context. A sandbox may have 64.

        Args:
            language: `python`, `javascript`, `typescript` or `bash`.
            cwd: The working directory. Default: the sandbox's.
            user: The user to act as. Default: the sandbox's user.
        """
        body = {"language": language, "cwd": cwd, "user": user}
        return await self._http.call(CodeContext, "POST", self._path, json=body, min_read_timeout=None)

    @sync_or_async
    async def interrupt(self, context: CodeContext | str = "python") -> None:
        """Interrupt the running code, like Ctrl-C. The variables are kept.

        Args:
            context: The context, its id, or a language's name for that language's default context.
        """
        await self._http.fetch("POST", f"{self._path}/{path_segment(_id(context))}/interrupt")

    @sync_or_async
    async def restart(self, context: CodeContext | str = "python") -> CodeContext:
        """Restart a context. It keeps its id, and loses its variables and child processes.

        Args:
            context: The context, its id, or a language's name for that language's default context.
        """
        path = f"{self._path}/{path_segment(_id(context))}/restart"
        return await self._http.call(CodeContext, "POST", path, min_read_timeout=None)

    @sync_or_async
    async def delete(self, context: CodeContext | str) -> None:
        """Delete a context and kill its processes.

        Args:
            context: The context, its id, or a language's name for that language's default context.
        """
        await self._http.fetch("DELETE", f"{self._path}/{path_segment(_id(context))}")

    @sync_or_async
    async def list(self) -> list[CodeContext]:
        """List the contexts."""
        return await self._http.call(list[CodeContext], "GET", self._path)
