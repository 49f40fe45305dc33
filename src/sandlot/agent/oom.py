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


_oom_score_fd = _open(os.O_RDWR, "/proc/self/oom_score_adj")
_agent_oom_score = os.read(_oom_score_fd, 16) if _oom_score_fd is not None else b""
_oom_events_fd = _open(
    os.O_RDONLY, "/sys/fs/cgroup/memory.events", "/sys/fs/cgroup/memory/memory.oom_control"
)
agent_oom_kills = 0  # by the agent, where no cgroup does it


def reopen_oom_score() -> None:
    """For an agent that could not open its own files in /proc when it started."""
    global _oom_score_fd, _agent_oom_score
    _oom_score_fd = os.open("/proc/self/oom_score_adj", os.O_RDWR)
    _agent_oom_score = os.read(_oom_score_fd, 16)


class HighOomScore:
    """A process started inside `with Expendable():` is killed before the agent when memory runs out.

    Lowering the agent's own score would take a privilege. Raising it for a moment, to be inherited, does not.
    """

    def __enter__(self) -> None:
        if _oom_score_fd is not None:
            os.pwrite(_oom_score_fd, b"1000", 0)

    def __exit__(self, *_: object) -> None:
        if _oom_score_fd is not None:
            os.pwrite(_oom_score_fd, _agent_oom_score, 0)


def oom_kill_count() -> int:
    """How many of the sandbox's processes have been killed for want of memory."""
    if _oom_events_fd is None:
        return agent_oom_kills
    words = os.pread(_oom_events_fd, 512, 0).split()
    return int(words[words.index(b"oom_kill") + 1])
