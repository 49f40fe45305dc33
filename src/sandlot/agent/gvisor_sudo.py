"""`sudo` under gVisor, which ignores the setuid bit.

A shim passes its arguments and descriptors to the agent. If the image's sudo says that the user may run
anything without a password, the agent runs it as root.
"""

from __future__ import annotations

import _signal  # type: ignore[import-not-found]
import _socket
import os
import resource
import sys

from sandlot.agent import codec, loop, oom, process_tree, spawn, users
from sandlot.agent.children import Child

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import NoReturn

    from sandlot.agent.channel import Message

REAL_SUDO = "/usr/bin/sudo"

_SUDO_SHIM = "/usr/local/bin/sudo"
_MOVED_SUDO = "/.sandlot/state/sudo"  # the real sudo, while the shim is mounted over it
_ADDRESS = "\0sandlot-sudo"
_MAX_REQUEST = 4 << 20
_NOPASSWD_ALL_RULES = (b"(ALL) NOPASSWD: ALL", b"(ALL : ALL) NOPASSWD: ALL")
_DENIED_MESSAGE = b"sudo: under gVisor, only a user whose last rule is (ALL) NOPASSWD: ALL can use sudo\n"
_FORWARDED_SIGNALS = "SIGHUP", "SIGINT", "SIGQUIT", "SIGTERM", "SIGUSR1", "SIGUSR2", "SIGWINCH"


def stand_in() -> NoReturn:
    for number in _signal.SIGPIPE, _signal.SIGXFSZ:
        _signal.signal(number, _signal.SIG_DFL)
    if os.getuid() == 0:
        os.execv(_real_sudo_path(), ["sudo", *sys.argv[1:]])
    request = os.memfd_create("request")
    mark = resource.getrlimit(resource.RLIMIT_RSS)
    os.write(request, codec.dumps({"argv": sys.argv[1:], "env": dict(os.environ), "mark": list(mark)}))
    passed_fds = b"".join(fd.to_bytes(4, sys.byteorder) for fd in (0, 1, 2, os.open(".", os.O_PATH), request))
    agent = _socket.socket(_socket.AF_UNIX)
    agent.connect(_ADDRESS)
    agent.recv(1)  # wait for SO_PASSCRED, so that the kernel identifies the sender
    agent.sendmsg([b"\0"], [(_socket.SOL_SOCKET, _socket.SCM_RIGHTS, passed_fds)])
    for name in _FORWARDED_SIGNALS:
        _signal.signal(getattr(_signal, name), lambda number, _: agent.send(bytes([number])))
    os._exit((agent.recv(1) or b"\1")[0])


def mount_shim_if_shadowed(path: str, bind: Callable[[str, str], None]) -> None:
    """If this PATH finds the real sudo first, mount the shim over it until the sandbox stops.

    It is not always mounted, because dpkg cannot upgrade a file that is a mount point.
    """
    first = next((it for it in path.split(":") if it in ("/usr/local/bin", "/usr/bin", "/bin")), None)
    if first == "/usr/local/bin" or _real_sudo_path() == _MOVED_SUDO or not spawn.which("sudo", path):
        return
    try:
        if os.stat(REAL_SUDO).st_mode & 0o4000 and os.path.isfile(_SUDO_SHIM):
            os.close(os.open(_MOVED_SUDO, os.O_CREAT | os.O_NOFOLLOW | os.O_NONBLOCK, 0o600))
            bind(REAL_SUDO, _MOVED_SUDO)
            bind(_SUDO_SHIM, REAL_SUDO)
    except OSError:  # the command still runs, and the real sudo reports why it cannot
        pass


def _real_sudo_path() -> str:
    return _MOVED_SUDO if os.path.isfile(_MOVED_SUDO) and os.path.getsize(_MOVED_SUDO) else REAL_SUDO


async def serve() -> None:
    listener = _socket.socket(_socket.AF_UNIX)
    listener.bind(_ADDRESS)
    listener.listen(64)
    while True:
        await loop.wait(read=(listener.fileno(),))
        loop.Task(_handle_request(_socket.socket(fileno=listener._accept()[0])))  # type: ignore[attr-defined]


async def _handle_request(caller: _socket.socket) -> None:
    passed_fds: list[int] = []
    try:
        caller.setblocking(False)
        caller.setsockopt(_socket.SOL_SOCKET, _socket.SO_PASSCRED, 1)
        caller.send(b"\0")
        await loop.wait(read=(caller.fileno(),))
        ancillary = {
            kind: memoryview(data).cast("I")
            for _, kind, data in caller.recvmsg(1, 256, _socket.MSG_CMSG_CLOEXEC)[1]
        }
        passed_fds += ancillary.get(_socket.SCM_RIGHTS, ())
        if len(passed_fds) == 5 and await _has_nopasswd_all(ancillary[_socket.SCM_CREDENTIALS][1]):
            code = await _run(caller, codec.loads(os.pread(passed_fds[4], _MAX_REQUEST, 0)), passed_fds)
        else:
            # fork, because the write may block.
            code = await _wait_exit_code(_fork(lambda: os.write(passed_fds[2], _DENIED_MESSAGE)))
        caller.send(bytes([code]))
    except (OSError, ValueError):
        pass
    finally:
        caller.close()
        for fd in passed_fds:
            os.close(fd)


async def _has_nopasswd_all(uid: int) -> bool:
    if not (name := users.names_by_id("/etc/passwd").get(uid)):
        return False
    rules = os.memfd_create("rules")
    try:
        argv, output = ["sudo", "-n", "-l", "-U", name], [(os.POSIX_SPAWN_DUP2, rules, 1)]
        await _wait_exit_code(
            Child(os.posix_spawn(_real_sudo_path(), argv, {"LC_ALL": "C"}, file_actions=output))
        )
        return os.pread(rules, 1 << 20, 0).strip().rpartition(b"\n")[2].strip() in _NOPASSWD_ALL_RULES
    finally:
        os.close(rules)


async def _run(caller: _socket.socket, request: Message, passed_fds: list[int]) -> int:
    def become_sudo() -> None:
        os.setsid()
        for target, fd in enumerate(passed_fds[:3]):
            os.dup2(fd, target)
        os.fchdir(passed_fds[3])
        resource.setrlimit(resource.RLIMIT_RSS, tuple(request["mark"]))  # so it is killed with its command
        for number in _signal.SIGPIPE, _signal.SIGXFSZ:
            _signal.signal(number, _signal.SIG_DFL)
        os.execve(_real_sudo_path(), ["sudo", *request["argv"]], request["env"])

    async def forward_signals() -> None:
        while numbers := await loop.read(caller.fileno(), 64):
            for number in numbers:
                process_tree.send_signal(-child.pid, number)
        process_tree.send_signal(-child.pid, _signal.SIGHUP)

    child = _fork(become_sudo)
    forwarder = loop.Task(forward_signals())
    try:
        return await _wait_exit_code(child)
    finally:
        forwarder.cancel()
        await loop.yield_now()


def _fork(work: Callable[[], object]) -> Child:
    with oom.HighOomScore():
        if pid := os.fork():
            return Child(pid)
        try:
            work()
        finally:
            os._exit(1)


async def _wait_exit_code(child: Child) -> int:
    while child.code is None:
        await loop.wait(child.exited)
    return child.code if child.code >= 0 else 128 - child.code
