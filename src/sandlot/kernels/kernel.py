"""The interface that each language's kernel implements."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

Event = dict[str, Any]
Emit = Callable[[Event], None]

BEGUN: Event = {"type": "begun"}  # from here on the code can be interrupted


class KernelDied(Exception):
    """The kernel exited or could not start. The message says why."""


class Kernel(Protocol):
    async def start(self) -> None: ...

    async def execute(self, code: str, env: dict[str, str], emit: Emit) -> None: ...

    def exit_code(self) -> int | None:
        """Return the exit code, or None while the kernel runs."""

    def signal(self, number: int) -> None:
        """Signal the kernel's process group."""

    async def close(self) -> None: ...


def error_event(name: str, value: str, traceback: str = "") -> Event:
    return {"type": "error", "name": name, "value": value, "traceback": traceback}


def kernel_died_error(code: int) -> KernelDied:
    how = (
        "was killed, possibly because it ran out of memory" if code == -9 else f"ended with exit code {code}"
    )
    return KernelDied(f"The kernel {how}.")
