"""Starts, adopts and kills the gateway's process."""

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
        """Adopt a gateway that a previous server left running, and return its network namespace."""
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
        """Connect to the gateway. Raises OSError if it is not running."""
        if self._pidfd is None:
            raise ProcessLookupError("the gateway is not running")
        return self._dial()

    async def start(self, namespace: int) -> socket.socket:
        """Replace any running gateway. Connect before the spawn, so that it exits if the server dies."""
        await self.kill()
        with ExitStack() as stack:
            tcp_listener, dns_socket = map(
                stack.enter_context, await run_in_new_thread(lambda: veth.listen(namespace))
            )
            raw = stack.enter_context(
                await run_in_new_thread(lambda: veth.open_syn_socket(namespace, tcp_listener))
            )
            control = stack.enter_context(socket.socket(socket.AF_UNIX))
            with short_socket_path(self._socket) as address:
                control.bind(address)
            control.listen()
            inherited_fds = {
                protocol.NAMESPACE_FD: namespace,
                protocol.CONTROL_FD: control.fileno(),
                protocol.TCP_FD: tcp_listener.fileno(),
                protocol.DNS_FD: dns_socket.fileno(),
                protocol.RAW_FD: raw.fileno(),
            }
            files: list[tuple[int | str, ...]] = [
                (os.POSIX_SPAWN_OPEN, 0, os.devnull, os.O_RDONLY, 0),
                (os.POSIX_SPAWN_OPEN, 1, str(self.log), os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600),
                (os.POSIX_SPAWN_DUP2, 1, 2),
            ]
            for number, fd in inherited_fds.items():
                # Duplicate above the target numbers, so that no dup2 overwrites a source.
                duplicate = fcntl.fcntl(fd, fcntl.F_DUPFD_CLOEXEC, max(inherited_fds) + 1)
                stack.callback(os.close, duplicate)
                files.append((os.POSIX_SPAWN_DUP2, duplicate, number))
            layout = self._layout
            # The first id after the sandboxes' range, which owns no files.
            user = layout.first_id + id_maps.id_count(layout.first_id)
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
    with suppress(ChildProcessError):  # a previous server started it
        os.waitid(os.P_PIDFD, handle, os.WEXITED)
