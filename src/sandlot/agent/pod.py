"""The agent in a Kubernetes Pod. It listens on TCP, and does from inside what a host would from outside."""

from __future__ import annotations

import _signal  # type: ignore[import-not-found]
import os
from time import monotonic

from sandlot.agent import archives, codec, doorway, files, login_shells, loop, main, spawn, syncing, users
from sandlot.agent.channel import Call, Channel
from sandlot.agent.readings import Meter
from sandlot.agent.stillness import Stillness

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import NoReturn

    from sandlot.agent.channel import Handler, Message

_ACCOUNTS = "/etc/passwd"
_NOT_THE_IMAGES = ("SANDLOT_ORDER=", "SANDLOT_TOKEN=", "HOSTNAME=", "KUBERNETES_SERVICE_", "KUBERNETES_PORT")
_PAUSE = "pause"


def run() -> NoReturn:
    serve(lambda order, common: _Pod(order, common).handlers)


def serve(calls: Callable[[Message, dict[str, Handler]], dict[str, Handler]]) -> NoReturn:
    """`calls` is given the order and the common calls. The order and the token are in the environment."""
    order = codec.loads(os.environb[b"SANDLOT_ORDER"])
    token = bytes.fromhex(os.environ["SANDLOT_TOKEN"])
    listener = doorway.listen(order["port"])
    _signal.pthread_sigmask(_signal.SIG_BLOCK, (_signal.SIGTERM,))
    common = main.prepare(order["state"])
    loop.Task(doorway.Doorway(token, calls(order, common)).serve(listener))
    loop.Task(_heed_the_kubelet(common["shutdown"], order["grace"]))
    loop.run()


async def _heed_the_kubelet(shut_down: Handler, grace: float) -> None:
    """A handler could not tell its SIGTERM from that of a `pkill python` inside. The sender's id does."""
    while not (sent := _signal.sigtimedwait((_signal.SIGTERM,), 0)) or sent.si_pid:
        await loop.wait(until=monotonic() + 1)
    await shut_down(Call(Channel(-1, {}), 0, {"grace": grace}))  # as if a server had asked


class _Pod:
    def __init__(self, order: Message, common: dict[str, Handler]) -> None:
        self._kept: dict[str, str] = order["kept"]
        self._state: str = order["state"]
        self._common = common
        self._stillness = stillness = Stillness()
        self._image = _image()
        spawn.defaults.update(self._image["env"])
        os.chdir("/")
        login_shells.install()
        if "accounts" in self._kept:
            _copy(f"{self._kept['accounts']}/passwd", _ACCOUNTS)

        workload = common | {"write": self._write, "provide": self._provide}
        self.handlers: dict[str, Handler] = {
            **{op: stillness.gated(handler) for op, handler in workload.items()},
            "shutdown": common["shutdown"],
            "image": self._describe,
            "usage": Meter([self._state, *self._kept.values()], order["disk_bytes"]).usage,
            "pause": self._pause,
            "resume": self._resume,
            "hold": self._hold,
            "pack": self._pack,
        }

    async def _describe(self, call: Call) -> Message:
        return self._image

    async def _pause(self, call: Call) -> None:
        await self._stillness.hold(_PAUSE)

    async def _resume(self, call: Call) -> None:
        self._stillness.release(_PAUSE)

    async def _hold(self, call: Call) -> None:
        """A NOTE says that all is still and on the disk. It stays so for as long as the call lasts."""

        def flush(pipe: int) -> Message:
            syncing.flush(self._state)
            return {}

        try:
            await self._stillness.hold(call)
            await archives.drain(call, users.itself(), flush)
            await call.note({})
            await call.receive()
        finally:
            self._stillness.release(call)

    async def _pack(self, call: Call) -> Message:
        def pack(pipe: int) -> Message:
            from sandlot.agent import claim

            return claim.pack(pipe, self._kept)

        try:
            await self._stillness.hold(call)
            return await archives.drain(call, users.itself(), pack)
        finally:
            self._stillness.release(call)

    async def _write(self, call: Call) -> Message | None:
        """The server gives a user another home by writing the accounts, so that write is kept."""
        entry = await self._common["write"](call)
        if entry and entry["path"] == _ACCOUNTS and "accounts" in self._kept:
            _copy(_ACCOUNTS, f"{self._kept['accounts']}/passwd")
        return entry

    async def _provide(self, call: Call) -> Message | None:
        """A kept directory is there even if the image has none, but is then as good as new."""
        user, path = files.subject(call)
        if (
            path in self._kept.values()
            and os.stat(path).st_mode & 0o7777 == files.UNCLAIMED
            and not os.listdir(path)
        ):
            os.chown(path, user.uid, user.gid)
            os.chmod(path, 0o755)
        return await self._common["provide"](call)


def _image() -> Message:
    """The user, directories and variables that the runtime gave this process."""
    uid, gid = os.geteuid(), os.getegid()
    name = users.names(_ACCOUNTS).get(uid, str(uid) if uid else "root")
    with open("/proc/self/environ", "rb") as file:  # as it was before the interpreter added to it
        lines = os.fsdecode(file.read()).split("\0")
    env = dict(line.split("=", 1) for line in lines if "=" in line and not line.startswith(_NOT_THE_IMAGES))
    account = users.account(name)
    if env.get("HOME") in ("/", account[5] if account else "/root"):  # the runtime's own addition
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
    """The workload may have made either anything at all, and must not keep the agent from starting."""
    try:
        with open(os.open(source, os.O_RDONLY | os.O_NONBLOCK), "rb") as file:
            data = file.read(1 << 20)
        if data:
            with open(scratch := files.scratch_beside(target), "xb") as file:
                file.write(data)
            os.rename(scratch, target)
    except OSError:
        pass
