"""What only Pods have, on a real node. tests/contract has what every backend does."""

import asyncio

import pytest

from sandlot.backends.images import RemoteImage
from sandlot.core.sandboxes.home_directories import HomeDirectory, set_home_directory
from sandlot.kubernetes.client import claims
from sandlot.model.errors import SandboxFault, StepFailed, Unsupported
from sandlot.model.guest import CommandRequest, GuestPath
from sandlot.model.images import ImageReference, Progress
from sandlot.model.sandbox import Limits
from tests.cluster.harness.node import HOST
from tests.cluster.pods.support import LIMITS, open_backend, run
from tests.support.waiting import eventually

pytestmark = pytest.mark.timeout(900)


async def pull(backend, reference):
    remote = RemoteImage(ImageReference.parse(reference), None, False, None, ())
    return (await backend.images.pull(remote, 1 << 30, Progress())).image


async def started(backend, image=None, snapshot=None):
    await backend.start(machine := await backend.made(image, snapshot=snapshot), LIMITS)
    return machine


async def once(data):
    yield data


async def test_any_image_gives_its_user_directory_and_variables(node_cluster, node_space):
    async with open_backend(node_space) as backend:
        image = await pull(backend, node_cluster.image("busybox"))
        assert (image.user, image.workdir, image.env["GREETING"]) == ("app", "/app", "hello")
        assert image.env.keys() <= {"GREETING", "PATH"}
        assert image.reference.endswith(f"/busybox@{image.digest}")
        guest = backend.guest(machine := await started(backend, image))
        assert await run(guest, "echo more >> readme; id -u", image.user, "/app") == "1234\n"
        await guest.ensure_directory(GuestPath("/workspace", "/", image.user))
        await backend.stop(machine, 0)
        await backend.start(machine, LIMITS)
        text = await run(backend.guest(machine), "cat /app/readme; stat -c %u:%a /workspace")
        assert text == "from the image\nmore\n1234:755\n"


async def test_terminal_port_and_home_work_and_an_eviction_keeps_the_disk(node_space):
    async with open_backend(node_space, pod_ephemeral_gb=0.05) as backend:
        guest = backend.guest(machine := await started(backend))
        await run(guest, "! test -e /var/run/secrets/kubernetes.io && ! env | grep KUBERNETES")
        request = CommandRequest(command="stty size", user="user", cwd="/", terminal=(91, 17))
        with guest.run("terminal", request) as output:
            await output.wait_started()
            assert b"".join([chunk.data async for chunk in output]) == b"17 91\r\n"

        await set_home_directory(guest, "user", HomeDirectory("/home/sandbox"))
        await guest.write(GuestPath("~/page", "/", "user"), once(b"served"))
        server = "python3 -m http.server --bind 127.0.0.1 8000"
        await guest.start("server", CommandRequest(command=server, user="user", cwd="/home/sandbox"))

        async def fetched():
            connection = guest.dial(8000, lambda: None)
            try:
                await connection.wait_connected(b"GET /page HTTP/1.0\r\n\r\n")
                return b"".join([data async for data in everything(connection)])
            except SandboxFault:
                await asyncio.sleep(0.5)
            finally:
                connection.close()

        assert (await eventually(fetched, 300)).endswith(b"served")

        await run(guest, "head -c 80000000 /dev/zero > /var/tmp/fill")
        assert await asyncio.wait_for(backend.exited.get(), 600) == machine
        assert backend.exit_reason(machine).reason == "evicted"
        await backend.start(machine, LIMITS)
        assert await run(backend.guest(machine), "cat ~/page; echo $HOME", "user") == "served/home/sandbox\n"


async def everything(connection):
    while data := await connection.read():
        yield data


async def test_restricted_has_one_user_and_still_copies(node_space):
    async with open_backend(node_space, pod_security="restricted") as backend:
        guest = backend.guest(machine := await started(backend))
        line = "! sudo -n true 2>/dev/null && echo mine > file && grep CapEff /proc/self/status"
        assert await run(guest, line, "user", "/workspace") == "CapEff:\t0000000000000000\n"
        with pytest.raises(Unsupported, match="one user"):
            await run(guest, "true", "root")
        await backend.snapshots.take(machine, "copied", uses=1)
        copy = backend.guest(await started(backend, snapshot="copied"))
        assert await run(copy, "cat /workspace/file; test -w ~/.bashrc", "user") == "mine\n"


async def test_real_failures_are_named(node_cluster, node_space):
    async with open_backend(node_space, pod_schedule_timeout=20) as backend:
        with pytest.raises(StepFailed, match="Insufficient memory") as caught:
            await backend.start(await backend.made(), Limits(1, 1 << 30, 1))
        assert caught.value.code == "unschedulable"
    async with open_backend(node_space, pod_storage_class="absent", pod_schedule_timeout=10) as backend:
        with pytest.raises(StepFailed, match="absent") as caught:
            await started(backend)
        assert caught.value.code == "claim_unbound"
    async with open_backend(node_space) as backend:
        with pytest.raises(SandboxFault, match="could not pull") as caught:
            await pull(backend, f"{node_cluster.image('busybox')}-absent")
        assert caught.value.code == "pull_failed"


async def test_cni_that_enforces_nothing_runs_no_image(node_cluster, node_space):
    """The harness's CNI enforces no policies. On another cluster, the CNI must pass the probe."""
    own = {"replica_address": HOST} if node_cluster.harness_info else {}
    async with open_backend(node_space, pod_network_policy="required", **own) as backend:
        machine = await backend.made()
        if not node_cluster.harness_info:
            await backend.start(machine, LIMITS)
            return
        with pytest.raises(StepFailed, match="pod_network_policy") as caught:
            await backend.start(machine, LIMITS)
        assert caught.value.code == "network_not_enforced"
        assert not node_space.admin.get("Pod", claims.claim_name(machine))
