"""The public names of the `sandlot` package."""

from sandlot.sdk.builds import Build, BuildLine
from sandlot.sdk.client import AsyncClient, Client
from sandlot.sdk.commands import Chunk, Command, CommandInfo, Output, Result
from sandlot.sdk.credentials import Credential
from sandlot.sdk.errors import (
    BuildFailed,
    CommandFailed,
    Conflict,
    ConnectionFailed,
    CreateFailed,
    DiskFull,
    Forbidden,
    InvalidRequest,
    NotFound,
    NotRunning,
    PullFailed,
    QuotaExceeded,
    SandlotError,
    ServerError,
    Unauthorized,
    Unavailable,
    UnsafeDownload,
)
from sandlot.sdk.events import Event
from sandlot.sdk.files import FileChange, FileInfo
from sandlot.sdk.images import Image, PullProgress
from sandlot.sdk.interpreter import CodeContext, CodeEnd, CodeError, Display, Execution, Printed
from sandlot.sdk.ports import Tunnel
from sandlot.sdk.records import CreateOptions, SandboxInfo
from sandlot.sdk.repls import Repl
from sandlot.sdk.sandbox import AsyncSandbox, Sandbox
from sandlot.sdk.snapshots import Snapshot
from sandlot.sdk.sync_and_async import Async, Stream, Sync
from sandlot.sdk.tasks import Task, TaskEvent, TaskInfo
from sandlot.sdk.templates import Template
from sandlot.sdk.terminals import Terminal
from sandlot.sdk.volumes import Volume

__all__ = [
    "Async",
    "AsyncClient",
    "AsyncSandbox",
    "Build",
    "BuildFailed",
    "BuildLine",
    "Chunk",
    "Client",
    "CodeContext",
    "CodeEnd",
    "CodeError",
    "Command",
    "CommandFailed",
    "CommandInfo",
    "Conflict",
    "ConnectionFailed",
    "CreateFailed",
    "CreateOptions",
    "Credential",
    "DiskFull",
    "Display",
    "Event",
    "Execution",
    "FileChange",
    "FileInfo",
    "Forbidden",
    "Image",
    "InvalidRequest",
    "NotFound",
    "NotRunning",
    "Output",
    "Printed",
    "PullFailed",
    "PullProgress",
    "QuotaExceeded",
    "Repl",
    "Result",
    "Sandbox",
    "SandboxInfo",
    "SandlotError",
    "ServerError",
    "Snapshot",
    "Stream",
    "Sync",
    "Task",
    "TaskEvent",
    "TaskInfo",
    "Template",
    "Terminal",
    "Tunnel",
    "Unauthorized",
    "Unavailable",
    "UnsafeDownload",
    "Volume",
]
