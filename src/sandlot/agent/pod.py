"""The agent in a Kubernetes Pod. It listens on TCP, and itself handles pause, usage and disk copies."""

from __future__ import annotations

import _signal  # type: ignore[import-not-found]
import os
from time import monotonic

from sandlot.agent import archives, codec, files, fsync, login_shells, loop, main, spawn, tcp_listener, users
from sandlot.agent.channel import Call, Channel
from sandlot.agent.signal_freezer import SignalFreezer
from sandlot.agent.usage import UsageMeter

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import NoReturn

    from sandlot.agent.channel import Handler, Message

_PASSWD = "/etc/passwd"
_INJECTED_ENV_PREFIXES = (
    "SANDLOT_ORDER=",
    "SANDLOT_TOKEN=",
    "HOSTNAME=",
    "KUBERNETES_SERVICE_",
    "KUBERNETES_PORT",
)
_PAUSE = "pause"


def run() -> NoReturn:
    serve(lambda config, common: _Pod(config, common).handlers)


def serve(make_handlers: Callable[[Message, dict[str, Handler]], dict[str, Handler]]) -> NoReturn:
    """Serve on TCP, with the configuration and token from the environment.

    `make_handlers` receives the configuration and the common handlers.
    """
    config = codec.loads(os.environb[b"SANDLOT_ORDER"])
    token = bytes.fromhex(os.environ["SANDLOT_TOKEN"])
    listener = tcp_listener.listen(config["port"])
    _signal.pthread_sigmask(_signal.SIG_BLOCK, (_signal.SIGTERM,))
    common = main.prepare(config["state"])
    loop.Task(tcp_listener.TcpListener(token, make_handlers(config, common)).serve(listener))
    loop.Task(_shut_down_on_sigterm(common["shutdown"], config["grace"]))
    loop.run()


async def _shut_down_on_sigterm(shut_down: Handler, grace: float) -> None:
    """Shut down on a SIGTERM from outside the Pod. The sender's PID tells it from `pkill python`."""
    while not (sent := _signal.sigtimedwait((_signal.SIGTERM,), 0)) or sent.si_pid:
        await loop.wait(until=monotonic() + 1)
    await shut_down(Call(Channel(-1, {}), 0, {"grace": grace}))  # as if a server had asked


class _Pod:
    def __init__(self, config: Message, common: dict[str, Handler]) -> None:
        self._persistent_dirs: dict[str, str] = config["kept"]
        self._state: str = config["state"]
        self._common = common
        self._freezer = freezer = SignalFreezer()
        self._image = _image_defaults()
        spawn.default_env.update(self._image["env"])
        os.chdir("/")
        login_shells.install()
        if "accounts" in self._persistent_dirs:
            _copy(f"{self._persistent_dirs['accounts']}/passwd", _PASSWD)

        workload = common | {"write": self._write, "provide": self._ensure_directory}
        self.handlers: dict[str, Handler] = {
            **{op: freezer.defer_while_frozen(handler) for op, handler in workload.items()},
            "shutdown": common["shutdown"],
            "image": self._describe_image,
            "usage": UsageMeter([self._state, *self._persistent_dirs.values()], config["disk_bytes"]).usage,
            "pause": self._pause,
            "resume": self._resume,
            "hold": self._freeze_and_flush,
            "pack": self._pack,
        }

    async def _describe_image(self, call: Call) -> Message:
        return self._image

    async def _pause(self, call: Call) -> None:
        await self._freezer.freeze(_PAUSE)

    async def _resume(self, call: Call) -> None:
        self._freezer.thaw(_PAUSE)

    async def _freeze_and_flush(self, call: Call) -> None:
        """Freeze and flush, then send a NOTE. The sandbox stays frozen until the call ends."""

        def flush(pipe: int) -> Message:
            fsync.syncfs_path(self._state)
            return {}

        try:
            await self._freezer.freeze(call)
            await archives.run_with_output(call, users.agent_user(), flush)
            await call.send_note({})
            await call.receive()
        finally:
            self._freezer.thaw(call)

    async def _pack(self, call: Call) -> Message:
        def pack(pipe: int) -> Message:
            from sandlot.agent import pod_disk

            return pod_disk.pack(pipe, self._persistent_dirs)

        try:
            await self._freezer.freeze(call)
            return await archives.run_with_output(call, users.agent_user(), pack)
        finally:
            self._freezer.thaw(call)

    async def _write(self, call: Call) -> Message | None:
        """Write a file, and persist /etc/passwd, which the server writes to change a user's home."""
        entry = await self._common["write"](call)
        if entry and entry["path"] == _PASSWD and "accounts" in self._persistent_dirs:
            _copy(_PASSWD, f"{self._persistent_dirs['accounts']}/passwd")
        return entry

    async def _ensure_directory(self, call: Call) -> Message | None:
        """Also give the user an empty persistent directory that the image lacks, as if it were new."""
        user, path = files.user_and_path(call)
        if (
            path in self._persistent_dirs.values()
            and os.stat(path).st_mode & 0o7777 == files.UNCLAIMED_MODE
            and not os.listdir(path)
        ):
            os.chown(path, user.uid, user.gid)
            os.chmod(path, 0o755)
        return await self._common["provide"](call)


def _image_defaults() -> Message:
    """Return the user, directories and environment variables that the runtime gave this process."""
    uid, gid = os.geteuid(), os.getegid()
    name = users.names_by_id(_PASSWD).get(uid, str(uid) if uid else "root")
    with open("/proc/self/environ", "rb") as file:  # as it was before the interpreter added to it
        lines = os.fsdecode(file.read()).split("\0")
    env = dict(
        line.split("=", 1) for line in lines if "=" in line and not line.startswith(_INJECTED_ENV_PREFIXES)
    )
    account = users.passwd_entry(name)
    if env.get("HOME") in ("/", account[5] if account else "/root"):  # added by the runtime, not the image
        del env["HOME"]
    own_group = gid == int(account[3]) if account else gid in (0, uid)
    home = env.get("HOME") or (account[5] if account else "")
    usable = os.path.isdir(home) and os.access(home, os.W_OK)  # unlike /nonexistent, or a daemon's /usr/sbin
    return {
        "user": name if own_group else f"{name}:{gid}",
        "workdir": os.getcwd(),
        "env": env,
        "home": os.path.realpath(home) if usable else "",
    }


def _copy(source: str, target: str) -> None:
    """Copy a file, ignoring errors. The workload controls both paths, and must not block startup."""
    try:
        with open(os.open(source, os.O_RDONLY | os.O_NONBLOCK), "rb") as file:
            data = file.read(1 << 20)
        if data:
            with open(scratch := files.temp_path_beside(target), "xb") as file:
                file.write(data)
            os.rename(scratch, target)
    except OSError:
        pass
