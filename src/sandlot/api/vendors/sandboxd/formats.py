"""This API's formats for ids, times and states, and its notes on a sandbox."""

import json
import re
from typing import Annotated, Any
from uuid import UUID

from fastapi import Depends

from sandlot.api.common import times
from sandlot.model.sandbox import Sandbox, SandboxRef, State

NAME = "sandboxd"

Json = dict[str, Any]

_DIGITS = "0123456789ABCDEFGHJKMNPQRSTVWXYZ"  # Crockford's base 32
_ULID = re.compile(f"[0-7][{_DIGITS}]{{25}}", re.IGNORECASE | re.ASCII)
_STATUSES = {State.CREATING: "creating", State.RUNNING: "running", State.FAILED: "error"}


def format_id(id: UUID) -> str:
    return "".join(_DIGITS[id.int >> shift & 31] for shift in range(125, -1, -5))


def parse_id(text: str) -> UUID | None:
    if not _ULID.fullmatch(text):
        return None
    return UUID(int=sum(_DIGITS.index(digit) << 5 * place for place, digit in enumerate(text.upper()[::-1])))


def format_time(seconds: float) -> str:
    return times.format_time(seconds, "seconds")


def format_status(sandbox: Sandbox) -> str:
    return _STATUSES.get(sandbox.state, "stopped")


def get_notes(sandbox: Sandbox) -> dict[str, str]:
    """Return this API's notes. They are empty for a sandbox that another API created."""
    notes: dict[str, str] = json.loads(sandbox.spec.notes.get(NAME, "{}"))
    return notes


def omit_empty(**fields: Any) -> Json:
    """Return the fields that are not empty."""
    return {name: value for name, value in fields.items() if value}


async def parse_ref(id: str) -> SandboxRef:
    return parse_id(id) or id


SandboxRefDep = Annotated[SandboxRef, Depends(parse_ref)]
