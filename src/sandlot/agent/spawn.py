"""Starts a program as a user, on pipes or on a terminal.

Forking an interpreter costs several times as much as posix_spawn, but posix_spawn cannot set the user or the
directory. So the agent switches to them for the duration of the call, and the child inherits them.
"""

from __future__ import annotations

import _signal  # type: ignore[import-not-found]
import errno
import os

from sandlot.agent import oom, process_tree, protocol, users
from sandlot.agent.channel import CallError
from sandlot.agent.children import Child

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from sandlot.agent.channel import Message

_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
# Python ignores two signals. Resetting all of them is faster, because libc then skips querying each.
_SIGNALS = tuple(_signal.valid_signals())

default_env = {"PATH": _PATH}  # for every command; its own variables override these


class Process:
    def __init__(self, request: Message) -> None:
        self.mark = process_tree.ProcessMark()
        self.outputs: dict[int, int] = {}  # descriptor: source
        self.input: int | None = None
        self._child_ends: list[int] = []
        user = users.find(request["user"])
        env = {"HOME": user.home, "USER": user.name, "LOGNAME": user.name, **default_env, **request["env"]}
        env["PATH"] = users.expand_home(env["PATH"], env["HOME"])
        self._group = _new_process_group() if request.get("may_setsid") and not request["terminal"] else None
        try:
            with self.mark, oom.HighOomScore(), user:
                _chdir(request["cwd"])
                # Create these as the user, or the program could not reopen them as /dev/stdout.
                if request["terminal"]:
                    env.setdefault("TERM", "xterm-256color")
                    actions = self._open_terminal(*request["terminal"])
                else:
                    actions = self._open_pipes(request["stdin"])
                argv = request["argv"] or _shell_argv(request["command"], user, env["PATH"])
                self.child = Child(self.launch(argv, env, actions))
        except BaseException:
            self.close_input()
            for fd in self.outputs:
                os.close(fd)
            raise
        finally:
            os.chdir("/")
            for fd in self._child_ends:
                os.close(fd)

    def launch(self, argv: list[str], env: dict[str, str], actions: list[Any]) -> int:
        return _launch(argv, env, actions, self._group)

    def signal(self, number: int) -> None:
        """Signal its process group, or only the process if it has joined another group."""
        pid = self.child.pid
        try:
            group = os.getpgid(pid)
        except ProcessLookupError:
            return
        process_tree.send_signal(-group if group in (pid, self._group) else pid, number)

    def filter_input(self, data: bytes) -> bytes:
        """Return the bytes to write to the process for this input."""
        return data

    def on_resize(self) -> None:
        pass

    def close_input(self) -> None:
        if self.input is not None:
            os.close(self.input)
            self.input = None

    def _open_pipes(self, stdin: bool) -> list[Any]:
        actions: list[Any] = []
        if stdin:
            reader, self.input = os.pipe()
            os.set_blocking(self.input, False)
            self._child_ends.append(reader)
            actions.append((os.POSIX_SPAWN_DUP2, reader, 0))
        else:
            actions.append((os.POSIX_SPAWN_OPEN, 0, os.devnull, os.O_RDONLY, 0))
        for target, source in (1, protocol.STDOUT), (2, protocol.STDERR):
            reader, writer = os.pipe()
            os.set_blocking(reader, False)
            self.outputs[reader] = source
            self._child_ends.append(writer)
            actions.append((os.POSIX_SPAWN_DUP2, writer, target))
        return actions

    def _open_terminal(self, columns: int, rows: int) -> list[Any]:
        import termios

        master, slave = os.openpty()
        self.outputs[master] = protocol.TERMINAL
        self._child_ends.append(slave)
        os.set_blocking(master, False)
        self.input = os.dup(master)
        resize(master, columns, rows)
        modes = termios.tcgetattr(slave)
        modes[0] |= 0o40000  # IUTF8: backspace erases a character, not a byte
        termios.tcsetattr(slave, termios.TCSANOW, modes)
        # A session leader gets a controlling terminal by opening one, not by inheriting it.
        return [
            (os.POSIX_SPAWN_OPEN, 0, os.ttyname(slave), os.O_RDWR, 0),
            (os.POSIX_SPAWN_DUP2, 0, 1),
            (os.POSIX_SPAWN_DUP2, 0, 2),
        ]


process_class = Process  # the gVisor agent replaces this with a subclass


def resize(terminal: int, columns: int, rows: int) -> None:
    import fcntl
    import termios
    from _struct import pack

    fcntl.ioctl(terminal, termios.TIOCSWINSZ, pack("HHHH", rows, columns, 0, 0))


def _chdir(directory: str) -> None:
    try:
        os.chdir(directory)
    except OSError as error:
        raise CallError("bad_cwd", f"cannot enter {directory}: {error.strerror}") from None


def _shell_argv(line: str | None, user: users.User, path: str) -> list[str]:
    """The arguments that run a shell line, or with no line a login shell."""
    own = [user.shell] if line is None and user.shell.endswith("sh") else []
    for name in *own, "bash", "sh":
        if shell := which(name, f"{path}:{_PATH}"):
            return [shell, "-l"] if line is None else [shell, "-c", "--", line]
    raise CallError("no_shell", "the sandbox has neither bash nor sh")


def which(name: str, path: str) -> str | None:
    for candidate in [name] if "/" in name else [f"{part or '.'}/{name}" for part in path.split(":")]:
        if os.access(candidate, os.X_OK) and os.path.isfile(candidate):
            return candidate
    return None


def _new_process_group() -> int:
    """Create a process group for a program to join, because a group leader cannot call setsid.

    The leader exits at once. As a zombie, it keeps the group alive until the reaper next runs.
    """
    if not (pid := os.fork()):
        try:
            os.setpgid(0, 0)
        finally:
            os._exit(0)
    try:
        os.setpgid(pid, pid)  # in case the child has yet to run
    except ProcessLookupError:
        pass
    return pid


def _launch(argv: list[str], env: dict[str, str], actions: list[Any], group: int | None) -> int:
    program = argv[0] if "/" in argv[0] else which(argv[0], env["PATH"])
    if program is None:
        raise CallError("program_not_found", f"there is no program {argv[0]!r} on the sandbox's PATH")
    group_options: dict[str, Any] = {"setsid": True} if group is None else {"setpgroup": group}
    try:
        return os.posix_spawn(
            program, argv, env, file_actions=actions, setsigmask=(), setsigdef=_SIGNALS, **group_options
        )
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.ENOMEM):
            raise
        if error.errno != errno.ENOENT:
            raise CallError("not_executable", f"cannot run {program}: {error.strerror}") from None
        missing = "the interpreter of " if os.path.exists(program) else ""
        raise CallError("program_not_found", f"{missing}{program} does not exist") from None
