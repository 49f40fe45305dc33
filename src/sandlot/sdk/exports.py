"""The names that `sandlot` offers."""

from sandlot.sdk.client import AsyncClient, Client
from sandlot.sdk.commands import Chunk, Command, CommandInfo, Output, Result
from sandlot.sdk.errors import (
    CommandFailed,
    Conflict,
    ConnectionFailed,
    DiskFull,
    Forbidden,
    InvalidRequest,
    NotFound,
    NotRunning,
    QuotaExceeded,
    SandlotError,
    ServerError,
    Unauthorized,
    Unavailable,
    UnsafeDownload,
)
from sandlot.sdk.events import Event
from sandlot.sdk.files import FileChange, FileInfo
from sandlot.sdk.ports import Tunnel
from sandlot.sdk.records import CreateOptions, SandboxInfo
from sandlot.sdk.sandbox import AsyncSandbox, Sandbox
from sandlot.sdk.terminals import Terminal
from sandlot.sdk.twins import Async, Stream, Sync

__all__ = [
    "Async",
    "AsyncClient",
    "AsyncSandbox",
    "Chunk",
    "Client",
    "Command",
    "CommandFailed",
    "CommandInfo",
    "Conflict",
    "ConnectionFailed",
    "CreateOptions",
    "DiskFull",
    "Event",
    "FileChange",
    "FileInfo",
    "Forbidden",
    "InvalidRequest",
    "NotFound",
    "NotRunning",
    "Output",
    "QuotaExceeded",
    "Result",
    "Sandbox",
    "SandboxInfo",
    "SandlotError",
    "ServerError",
    "Stream",
    "Sync",
    "Terminal",
    "Tunnel",
    "Unauthorized",
    "Unavailable",
    "UnsafeDownload",
]
