"""Running out of memory: the kernel should pick the workload, and the result should say so."""

from __future__ import annotations

import os


def _open(flags: int, *paths: str) -> int | None:
    for path in paths:
        try:
            return os.open(path, flags)
        except OSError:
            pass
    return None


_score = _open(os.O_RDWR, "/proc/self/oom_score_adj")
_own_score = os.read(_score, 16) if _score is not None else b""
_events = _open(os.O_RDONLY, "/sys/fs/cgroup/memory.events", "/sys/fs/cgroup/memory/memory.oom_control")
own_kills = 0  # by the agent, where no cgroup does it


def reopen_score() -> None:
    """For an agent that could not open its own files in /proc when it started."""
    global _score, _own_score
    _score = os.open("/proc/self/oom_score_adj", os.O_RDWR)
    _own_score = os.read(_score, 16)


class Expendable:
    """A process started inside `with Expendable():` is killed before the agent when memory runs out.

    Lowering the agent's own score would take a privilege. Raising it for a moment, to be inherited, does not.
    """

    def __enter__(self) -> None:
        if _score is not None:
            os.pwrite(_score, b"1000", 0)

    def __exit__(self, *_: object) -> None:
        if _score is not None:
            os.pwrite(_score, _own_score, 0)


def kills() -> int:
    """How many of the sandbox's processes have been killed for want of memory."""
    if _events is None:
        return own_kills
    words = os.pread(_events, 512, 0).split()
    return int(words[words.index(b"oom_kill") + 1])
