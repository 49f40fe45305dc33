"""Requests and results of the code interpreter.

The annotations limit the values that are accepted from a kernel, which is not trusted.
"""

from dataclasses import dataclass, field
from typing import Any, Literal

from sandlot.model.guest import Size, Text

Language = Literal["python", "javascript", "typescript", "bash"]


@dataclass(frozen=True, slots=True)
class CodeContext:
    id: Text  # a language's default context has the language's name
    language: Language
    cwd: Text
    user: Text


@dataclass(frozen=True, slots=True)
class Cell:
    """Code to run. With no context or language, it runs in Python's default context."""

    code: str
    context: str | None = None
    language: str | None = None
    env: dict[str, str] = field(default_factory=dict)
    timeout: float | None = None
    user: str | None = None  # the user of a default context, if this cell starts it


@dataclass(frozen=True, slots=True)
class StreamOutput:
    type: Literal["stdout", "stderr"]
    text: str


@dataclass(frozen=True, slots=True)
class DisplayData:
    """One result value, in each of its available formats."""

    type: Literal["result"]
    is_main_result: bool  # the last expression's value
    text: str | None = None
    html: str | None = None
    markdown: str | None = None
    latex: str | None = None
    svg: str | None = None
    javascript: str | None = None
    png: str | None = None  # base64, as are the next two
    jpeg: str | None = None
    pdf: str | None = None
    json: Any = None
    data: Any = None  # a data frame's columns
    chart: Any = None
    extra: dict[str, Any] | None = None  # by media type
    omitted: list[str] | None = None  # formats that were too large

    def formats(self) -> dict[str, Any]:
        """Return the fields that are set, except `type`."""
        values = {name: getattr(self, name) for name in self.__dataclass_fields__ if name != "type"}
        return {name: value for name, value in values.items() if value is not None}


@dataclass(frozen=True, slots=True)
class ExecutionError:
    type: Literal["error"]
    name: str
    value: str
    traceback: str = ""
    truncated: bool = False  # a field was too long, and says where it was cut


@dataclass(frozen=True, slots=True)
class ExecutionEnd:
    type: Literal["end"]
    execution_count: Size = 0
    timed_out: bool = False
    restarted: bool = False  # the context has lost its variables


ExecutionEvent = StreamOutput | DisplayData | ExecutionError | ExecutionEnd


@dataclass(frozen=True, slots=True)
class Execution:
    stdout: str
    stderr: str
    results: list[DisplayData]
    error: ExecutionError | None
    end: ExecutionEnd
    truncated: bool
    seconds: float
