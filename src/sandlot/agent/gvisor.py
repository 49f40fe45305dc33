"""The agent under gVisor, whose checkpoint can save a pipe to the host but not a socket.

Calls arrive on standard input, and replies go to standard output. A pipe has no connections, so a server
starts one by writing a line to the third descriptor. The agent echoes that line before its first reply.
"""

from __future__ import annotations

import os

from sandlot.agent import (
    gvisor_checkpoint,
    gvisor_limits,
    gvisor_sudo,
    gvisor_terminals,
    libc,
    loop,
    ptrace_guard,
    spawn,
)
from sandlot.agent.channel import CallError, Channel
from sandlot.agent.main import prepare

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import NoReturn

    from sandlot.agent.channel import Call, Handler, Message

CONNECT_PREFIX = b"connect "  # the start of a server's connect line

_PR_CAPBSET_DROP = 24
_AGENT_ONLY_CAPABILITIES = 21, 24  # SYS_ADMIN and SYS_RESOURCE
_MS_BIND = 4096


class _Process(gvisor_terminals.Process):
    def __init__(self, request: Message) -> None:
        gvisor_sudo.mount_shim_if_shadowed(request["env"].get("PATH", spawn.default_env["PATH"]), _mount)
        super().__init__(request)


def main(state: str, interpreter: list[str]) -> NoReturn:
    calls, replies, control = map(os.dup, range(3))
    null = os.open(os.devnull, os.O_RDWR)
    for standard, own in enumerate((calls, replies, control)):
        os.dup2(null, standard)
        os.set_blocking(own, False)
    for capability in _AGENT_ONLY_CAPABILITIES:  # the agent keeps them, and no command gets them
        libc.call("prctl", _PR_CAPBSET_DROP, capability, 0, 0, 0)
    ptrace_guard.install()
    spawn.process_class, gvisor_terminals.interpreter = _Process, interpreter
    handlers = prepare(state) | gvisor_limits.HANDLERS | gvisor_checkpoint.HANDLERS
    loop.Task(gvisor_sudo.serve())
    loop.Task(_serve(calls, replies, control, handlers | {"bind": _bind, "unbind": _unbind}))
    loop.run()


async def _serve(calls: int, replies: int, control: int, handlers: dict[str, Handler]) -> None:
    serving = None
    while True:
        control_data = await loop.read(control, 1 << 16)
        if CONNECT_PREFIX not in control_data:  # runsc shares the descriptor until it has started
            continue
        if serving:
            serving.cancel()
            for _ in range(2):  # let it finish, and then its calls
                await loop.yield_now()
        try:
            while os.read(calls, 1 << 16):
                pass
        except BlockingIOError:
            pass
        try:
            await loop.write(
                replies, CONNECT_PREFIX + control_data.rpartition(CONNECT_PREFIX)[2].partition(b"\n")[0]
            )
        except BrokenPipeError:  # that server has also exited
            continue
        serving = loop.Task(Channel(os.dup(calls), handlers, replies).serve())


async def _bind(call: Call) -> None:
    """Bind-mount `source`, which the host has mounted, at `path`."""
    target = os.path.realpath(call.request["path"])
    if target == "/" or not os.path.isdir(target) or os.stat(target).st_dev != os.stat("/").st_dev:
        raise CallError(
            "ENOTDIR", f"{call.request['path']} is not a directory below / on the sandbox's own disk"
        )
    _mount(call.request["source"], target)


def _mount(source: str, target: str) -> None:
    libc.call("mount", os.fsencode(source), os.fsencode(target), None, _MS_BIND, None)


async def _unbind(call: Call) -> None:
    """Unmount by inode, because the original path may now lead somewhere else."""
    source = call.request["source"]
    with open("/proc/self/mountinfo", "rb") as table:
        points = [line.split(b" ")[4].decode("unicode_escape").encode("latin-1") for line in table]
    for point in points:
        if os.path.exists(point) and os.path.samefile(point, source):
            libc.call("umount2", point, 0)
