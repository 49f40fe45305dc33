"""Makes the OOM killer choose the workload over the agent, and counts its kills."""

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
agent_oom_kills = 0  # kills by the agent itself, where there is no cgroup


def reopen_oom_score() -> None:
    """Reopen oom_score_adj, if the agent could not open its own /proc files at startup."""
    global _oom_score_fd, _agent_oom_score
    _oom_score_fd = os.open("/proc/self/oom_score_adj", os.O_RDWR)
    _agent_oom_score = os.read(_oom_score_fd, 16)


class HighOomScore:
    """A process started inside `with HighOomScore():` is OOM-killed before the agent.

    Lowering the agent's score needs a privilege. Raising it briefly, for a child to inherit, does not.
    """

    def __enter__(self) -> None:
        if _oom_score_fd is not None:
            os.pwrite(_oom_score_fd, b"1000", 0)

    def __exit__(self, *_: object) -> None:
        if _oom_score_fd is not None:
            os.pwrite(_oom_score_fd, _agent_oom_score, 0)


def oom_kill_count() -> int:
    """Return the number of OOM kills in the sandbox."""
    if _oom_events_fd is None:
        return agent_oom_kills
    words = os.pread(_oom_events_fd, 512, 0).split()
    return int(words[words.index(b"oom_kill") + 1])
