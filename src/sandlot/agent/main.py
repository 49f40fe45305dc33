"""The agent's entry point: startup, accepting connections, and shutdown."""

from __future__ import annotations

import _signal  # type: ignore[import-not-found]
import _socket
import os
from time import monotonic

from sandlot.agent import archives, children, dial, files, libc, loop, moves, oom, process_tree, procfs, watch
from sandlot.agent.channel import Channel
from sandlot.agent.commands import Commands

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import NoReturn

    from sandlot.agent.channel import Call, Handler

_PR_SET_DUMPABLE = 4


def main(listener: int, state: str) -> NoReturn:
    """Serve on an inherited listening socket. `state` is a directory on the sandbox's disk.

    The two descriptors after the socket are the sandbox's /proc/meminfo and /proc/stat.
    """
    os.set_inheritable(listener, False)
    _reopen_proc_files()
    procfs.serve(listener + 1, listener + 2)
    loop.Task(_accept(_socket.socket(fileno=listener), prepare(state)))
    loop.run()


def _reopen_proc_files() -> None:
    """Become dumpable briefly, or the host owns the agent's /proc files. No workload runs yet."""
    libc.call("prctl", _PR_SET_DUMPABLE, 1, 0, 0, 0)
    oom.reopen_oom_score()
    libc.call("prctl", _PR_SET_DUMPABLE, 0, 0, 0, 0)


def prepare(state: str) -> dict[str, Handler]:
    """Set up PID 1. Return the handlers that every agent has, whatever its transport."""
    if os.getpid() != 1:
        raise SystemExit("the agent signals every process it can see, so it runs only as PID 1")
    os.umask(0o022)
    children.start_reaper()
    commands = Commands(f"{state}/commands")
    warned = False

    async def shut_down(call: Call) -> None:
        """Shut down. A second call only adds a deadline, as another SIGTERM could interrupt cleanup."""
        nonlocal warned
        commands.mark_all_lost()
        # A separate task, so that it survives a disconnect.
        loop.Task(_shutdown(call.request["grace"], warn=not warned))
        warned = True

    return {
        **commands.handlers,
        **files.HANDLERS,
        **archives.HANDLERS,
        **moves.HANDLERS,
        **watch.HANDLERS,
        **dial.HANDLERS,
        "shutdown": shut_down,
    }


async def _shutdown(grace: float, *, warn: bool) -> NoReturn:
    if warn:
        process_tree.send_signal(-1, _signal.SIGTERM)
    process_tree.send_signal(-1, _signal.SIGCONT)
    deadline = monotonic() + grace
    while children.reap() and monotonic() < deadline:
        await loop.wait(until=monotonic() + 0.005)
    await loop.yield_now()  # for the commands to spool their last output
    os._exit(0)  # the kernel kills whatever is left in the PID namespace


async def _accept(listener: _socket.socket, handlers: dict[str, Handler]) -> None:
    listener.setblocking(False)
    while True:
        await loop.wait(read=(listener.fileno(),))
        try:
            fd, _ = listener._accept()  # type: ignore[attr-defined]
        except OSError:
            await loop.wait(until=monotonic() + 0.05)
            continue
        os.set_blocking(fd, False)
        loop.Task(Channel(fd, handlers).serve())
