"""The agent of a data mover Pod. It mounts a whole disk, runs no workload, and only copies data."""

from __future__ import annotations

import os

from sandlot.agent import archives, pod, pod_disk, users

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import NoReturn

    from sandlot.agent.channel import Call, Handler, Message


def run() -> NoReturn:
    pod.serve(_make_handlers)


def _make_handlers(config: Message, common: dict[str, Handler]) -> dict[str, Handler]:
    disk, user = config["disk"], users.agent_user()
    pod_disk.recover(disk)

    async def pack(call: Call) -> Message:
        kept = {name: f"{disk}/tree/{name}" for name in os.listdir(f"{disk}/tree")}
        return await archives.run_with_output(call, user, lambda pipe: pod_disk.pack(pipe, kept))

    async def unpack(call: Call) -> Message:
        return await archives.run_with_input(call, user, lambda pipe: pod_disk.unpack(pipe, disk))

    async def adopt(call: Call) -> Message:
        return await archives.run_with_output(call, user, lambda _: pod_disk.commit_unpacked(disk))

    return {"pack": pack, "unpack": unpack, "adopt": adopt, "shutdown": common["shutdown"]}
