"""Backends on a test's namespace, and agents as a Pod would run them, but on loopback."""

import asyncio
import json
import os
import secrets
import signal
import subprocess
import sys
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

from sandlot.kubernetes.backend.backend import KubernetesBackend
from sandlot.kubernetes.client.cluster import Cluster
from sandlot.model.guest import CommandRequest
from sandlot.model.sandbox import Limits
from sandlot.settings.schema import Settings
from tests.support.packages import ROOT
from tests.support.waiting import until

LIMITS = Limits(cpu=1, memory_mb=256, max_processes=64)
IMAGES = {"pod_kit_image": "example.com/kit:1", "pod_base_image": "example.com/base:1"}


def settings_for(space=None, **settings):
    given = space.settings if space else IMAGES
    return Settings(**{"secret_key": "s" * 32, "stop_grace": 1, **given, **settings})


class BackendWithClient(KubernetesBackend):
    """A backend with its own cluster client, as in a server."""

    def __init__(self, settings):
        self.cluster = Cluster(settings)
        self.exited = asyncio.Queue()
        super().__init__(self.cluster, settings)

    async def close(self):
        await super().close()
        await self.cluster.close()

    async def made(self, image=None, disk_mb=64, snapshot=None):
        await self.create(machine := secrets.token_hex(12), image or self.images.base, disk_mb, snapshot)
        return machine


@asynccontextmanager
async def open_backend(space, **settings):
    backend = BackendWithClient(settings_for(space, **{"pod_network_policy": "unenforced"} | settings))
    try:
        await backend.open(backend.exited.put_nowait)
    except BaseException:
        await backend.cluster.close()
        raise
    try:
        yield backend
    finally:
        await backend.close()


async def run(guest, line, user="root", cwd="/"):
    """Run a command that must succeed, and return its combined output."""
    with guest.run(secrets.token_hex(4), CommandRequest(command=line, user=user, cwd=cwd)) as output:
        await output.wait_started()
        text = b"".join([chunk.data async for chunk in output]).decode()
    assert output.status.exit_code == 0, text
    return text


def environment(config, **more):
    return {"PYTHONPATH": str(ROOT / "src"), "SANDLOT_ORDER": json.dumps(config), **more}


def python(program, before=""):
    return [
        sys.executable,
        "-SBc",
        f"{before}\nfrom sandlot.agent import {program.split('.')[0]}; {program}()",
    ]


@contextmanager
def agent(config, token, program="pod.run", before=""):
    """Run an agent. Yield its parent process, whose `agent` attribute is the agent's pid."""
    argv = ["unshare", "--pid", "--kill-child", "--mount-proc", *python(program, before)]
    env = environment(config, SANDLOT_TOKEN=token.hex(), PATH=os.environ["PATH"])
    with subprocess.Popen(argv, env=env, cwd="/") as process:
        try:
            children = Path(f"/proc/{process.pid}/task/{process.pid}/children")
            process.agent = int(until(children.read_text))
            yield process
        finally:
            if process.poll() is None:
                os.kill(process.agent, signal.SIGKILL)
                process.kill()
