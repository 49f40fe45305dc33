"""Reads and validates an agent's replies, and translates its error codes into Sandlot's errors."""

from collections.abc import AsyncIterator
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

from pydantic import TypeAdapter, ValidationError

from sandlot.agent import protocol
from sandlot.backends.agent_connection import Stream
from sandlot.model import errors
from sandlot.model.guest import Text

T = TypeVar("T")

# Maps the agent's error code to the exception class, the public error code and a hint.
_AGENT_ERRORS: dict[str, tuple[type[errors.SandlotError], str, str]] = {
    "ENOENT": (errors.NotFound, "file_not_found", ""),
    "EACCES": (errors.Forbidden, "permission_denied", "To act as root, set user to root."),
    "EPERM": (errors.Forbidden, "permission_denied", "To act as root, set user to root."),
    "EROFS": (errors.Forbidden, "permission_denied", ""),
    "EEXIST": (errors.Conflict, "path_exists", ""),
    "ENOTEMPTY": (errors.Conflict, "directory_not_empty", ""),
    "EBUSY": (errors.Conflict, "path_busy", ""),
    "ETXTBSY": (errors.Conflict, "path_busy", ""),
    "ENOTDIR": (errors.Invalid, "not_a_directory", ""),
    "EISDIR": (errors.Invalid, "not_a_file", ""),
    "ENXIO": (errors.Invalid, "not_a_file", "Only regular files can be read or written."),
    **dict.fromkeys(
        ("ENOSPC", "EFBIG"),  # EFBIG is raised where the watcher enforces the disk limit
        (errors.DiskFull, "disk_full", "Remove files, or use a sandbox with a larger disk_gb."),
    ),
    "EAGAIN": (errors.Conflict, "process_limit", "The sandbox is at max_processes: kill a command."),
    "ENOMEM": (errors.Conflict, "out_of_memory", "The sandbox is at memory_mb: kill a command."),
    "EMFILE": (errors.Conflict, "too_many_open", "End some of the sandbox's commands or transfers."),
    "not_a_file": (errors.Invalid, "not_a_file", ""),
    "bad_archive": (errors.Invalid, "bad_archive", ""),
    "bad_cwd": (errors.Invalid, "bad_cwd", "Set cwd to a directory that the user can enter."),
    "bad_offset": (errors.Invalid, "bad_cursor", "Use a cursor within that output."),
    "unknown_user": (errors.Invalid, "unknown_user", "Set user to one that exists, or to a number."),
    "only_user": (errors.Unsupported, "unsupported", "Leave user out."),
    "no_shell": (errors.Invalid, "program_not_found", "Set argv instead of command."),
    "program_not_found": (errors.Invalid, "program_not_found", "Check argv[0], or install it."),
    "not_executable": (errors.Invalid, "not_executable", "Check argv[0]; a script needs a #! line."),
    "command_not_found": (errors.NotFound, "command_not_found", ""),
    "watcher_not_found": (errors.NotFound, "watcher_not_found", ""),
    "port_closed": (errors.SandboxFault, "port_closed", "Start a server on it, or check the number."),
    "port_busy": (errors.SandboxFault, "port_busy", ""),
    "ECONNRESET": (
        errors.SandboxFault,
        "connection_reset",
        "The program in the sandbox closed the connection.",
    ),
    "unknown_op": (errors.Unsupported, "old_agent", "Stop and start the sandbox to upgrade its agent."),
    **dict.fromkeys(("EINVAL", "ELOOP", "ENAMETOOLONG", "EXDEV"), (errors.Invalid, "bad_path", "")),
    **{
        code: (errors.Conflict, code, "")
        for code in ("command_exists", "command_ended", "stdin_closed", "no_terminal", "too_many_watches")
    },
}


@dataclass
class _ErrorReply:
    code: Text
    message: str


async def receive_frame(stream: Stream) -> tuple[int, bytes]:
    kind, payload = await stream.receive()
    if kind != protocol.ERROR:
        return kind, payload
    reply = parse_reply(_ErrorReply, payload)
    error, code, hint = _AGENT_ERRORS.get(reply.code, (errors.SandboxFault, "sandbox_fault", ""))
    raise error(f"{reply.message[:1000]}.".lstrip(), code=code, hint=hint)


async def expect_frame(stream: Stream, expected: int) -> bytes:
    kind, payload = await receive_frame(stream)
    if kind != expected:
        raise invalid_reply_error()
    return payload


async def iter_payloads(stream: Stream) -> AsyncIterator[bytes]:
    while (frame := await receive_frame(stream))[0] != protocol.RESULT:
        yield frame[1]


@cache
def _type_adapter(schema: Any) -> TypeAdapter[Any]:
    return TypeAdapter(schema)


def parse_reply(schema: type[T], payload: bytes) -> T:
    try:
        return _type_adapter(schema).validate_json(payload)  # type: ignore[no-any-return,arg-type]
    except ValidationError:
        raise invalid_reply_error() from None


def invalid_reply_error() -> errors.SandboxFault:
    return errors.SandboxFault("the sandbox's agent sent an invalid reply. Stop and start the sandbox.")
