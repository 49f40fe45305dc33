"""The gateway's process, seen from the server: starting it, finding it again, and ending it."""

import asyncio
import fcntl
import os
import select
import signal
import socket
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

from sandlot.backends.local import id_maps
from sandlot.backends.local.layout import Layout
from sandlot.backends.local.network import veth
from sandlot.backends.local.runtime.launch import run_in_new_thread
from sandlot.backends.local.socket_paths import short_socket_path
from sandlot.gateway import protocol

_MODULE = "sandlot.gateway"


class GatewayProcess:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._pid_file, self._socket, self.log = (
            layout.root / f"gateway.{it}" for it in ("pid", "sock", "log")
        )
        self._pidfd: int | None = None

    def adopt(self) -> int | None:
        """If an earlier server left one running, take it over and return its namespace."""
        with suppress(OSError, ValueError), ExitStack() as undo:
            pid = int(self._pid_file.read_text())
            handle = os.pidfd_open(pid)
            undo.callback(os.close, handle)
            arguments = Path(f"/proc/{pid}/cmdline").read_bytes().split(b"\0")
            if {_MODULE.encode(), self._layout.identity.encode()} <= set(arguments):
                namespace = os.open(f"/proc/{pid}/fd/{protocol.NAMESPACE_FD}", os.O_RDONLY)
                undo.pop_all()
                self._pidfd = handle
                return namespace
        return None

    def connect(self) -> socket.socket:
        """Raises OSError if there is none to reach."""
        if self._pidfd is None:
            raise ProcessLookupError("the gateway is not running")
        return self._dial()

    async def start(self, namespace: int) -> socket.socket:
        """In place of any that runs. It is connected first, so it ends by itself if the server dies now."""
        await self.kill()
        with ExitStack() as stack:
            streams, queries = map(
                stack.enter_context, await run_in_new_thread(lambda: veth.listen(namespace))
            )
            raw = stack.enter_context(
                await run_in_new_thread(lambda: veth.open_syn_socket(namespace, streams))
            )
            control = stack.enter_context(socket.socket(socket.AF_UNIX))
            with short_socket_path(self._socket) as address:
                control.bind(address)
            control.listen()
            inherited_fds = {
                protocol.NAMESPACE_FD: namespace,
                protocol.CONTROL_FD: control.fileno(),
                protocol.TCP_FD: streams.fileno(),
                protocol.DNS_FD: queries.fileno(),
                protocol.RAW_FD: raw.fileno(),
            }
            files: list[tuple[int | str, ...]] = [
                (os.POSIX_SPAWN_OPEN, 0, os.devnull, os.O_RDONLY, 0),
                (os.POSIX_SPAWN_OPEN, 1, str(self.log), os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600),
                (os.POSIX_SPAWN_DUP2, 1, 2),
            ]
            for number, fd in inherited_fds.items():
                clear = fcntl.fcntl(
                    fd, fcntl.F_DUPFD_CLOEXEC, max(inherited_fds) + 1
                )  # of the numbers being filled
                stack.callback(os.close, clear)
                files.append((os.POSIX_SPAWN_DUP2, clear, number))
            layout = self._layout
            user = layout.first_id + id_maps.id_count(
                layout.first_id
            )  # past the sandboxes' own, so it owns nothing
            argv = [sys.executable, "-P", "-m", _MODULE, str(user), str(layout.root), layout.identity]
            env = {name: value for name, value in os.environ.items() if not _is_secret(name)}
            with ExitStack() as undo:
                connection = undo.enter_context(self._dial())
                pid = os.posix_spawn(argv[0], argv, env, file_actions=files, setsid=True, setsigmask=())
                self._pidfd = os.pidfd_open(pid)
                self._pid_file.write_text(str(pid))
                undo.pop_all()
        return connection

    async def kill(self) -> None:
        if self._pidfd is not None:
            with suppress(ProcessLookupError):
                signal.pidfd_send_signal(self._pidfd, signal.SIGKILL)
            await asyncio.to_thread(_wait_for_exit, self._pidfd)
            self.close_pidfd()
        self._pid_file.unlink(missing_ok=True)
        self._socket.unlink(missing_ok=True)

    def close_pidfd(self) -> None:
        if self._pidfd is not None:
            os.close(self._pidfd)
            self._pidfd = None

    def _dial(self) -> socket.socket:
        with ExitStack() as undo, short_socket_path(self._socket) as address:
            connection = undo.enter_context(socket.socket(socket.AF_UNIX))
            connection.setblocking(False)
            connection.connect(address)
            undo.pop_all()
        return connection


def _is_secret(variable: str) -> bool:
    return variable.startswith("SANDLOT_") or variable.lower().endswith("_proxy")


def _wait_for_exit(handle: int) -> None:
    poller = select.poll()
    poller.register(handle, select.POLLIN)
    poller.poll()
    with suppress(ChildProcessError):  # an earlier server started it
        os.waitid(os.P_PIDFD, handle, os.WEXITED)
