"""The agent of a Pod, as the first process of a PID namespace here, reached on loopback."""

import asyncio
import os
import secrets
import signal
import socket
import subprocess
from contextlib import ExitStack, asynccontextmanager
from pathlib import Path

import pytest

from sandlot.agent import handshake, tcp_listener
from sandlot.kubernetes.backend import agent_connection
from sandlot.kubernetes.backend.guest import PodGuest
from sandlot.model.errors import NotRunning, SandlotError, Unavailable, Unsupported
from sandlot.model.guest import CommandRequest, GuestPath, Phase
from tests.cluster.harness.network import free_ports
from tests.cluster.pods.support import agent, environment, python, run
from tests.support.waiting import eventually, until

pytestmark = pytest.mark.slow

TOKEN = bytes(range(32))
# The modules are read first, as the checkout may lie where that user cannot.
UNPRIVILEGED = "import ctypes, os, sandlot.agent.pod, sandlot.agent.users as users\n" + (
    "os.setgroups([]); os.setgid(1234); os.setuid(1234); users.PRIVILEGED = False\n"
    "ctypes.CDLL(None).prctl(4, 1)"  # dumpable again, as after an exec
)


@asynccontextmanager
async def reach(port, token=TOKEN):
    async def locate():
        return "127.0.0.1", port

    guest = PodGuest(agent_connection.ReconnectingConnection(token, locate), "0")
    try:
        yield guest
    finally:
        guest.connection.close()
        await guest.connection.wait_closed()


@asynccontextmanager
async def started(directory, program="pod.run", before=""):
    for name in "state", "work":
        (directory / name).mkdir(parents=True, exist_ok=True)
    [port] = free_ports(1)
    config = {
        "port": port,
        "state": f"{directory}/state",
        "grace": 5,
        "disk": str(directory),
        "disk_bytes": 0,
    }
    with agent(config | {"kept": {"workspace": f"{directory}/work"}}, TOKEN, program, before) as process:
        async with reach(port) as guest:
            await guest.connection.wait_for_hello()
            guest.port, guest.process, guest.work = port, process, directory / "work"
            yield guest


@pytest.fixture
async def guest(tmp_path):
    async with started(tmp_path / "source") as guest:
        yield guest


@pytest.fixture
async def data_mover(tmp_path):
    async with started(tmp_path / "target", "data_mover.run") as guest:
        yield guest


async def spawn(guest, command, **options):
    request = CommandRequest(command=command, user="root", cwd=str(guest.work), **options)
    return (await guest.start(secrets.token_hex(4), request)).id


def descriptors(guest):
    return len(os.listdir(f"/proc/{guest.process.agent}/fd"))


async def test_several_servers_share_one_agent_and_no_command_sees_its_token(guest):
    command = await spawn(guest, "sleep 600")
    async with reach(guest.port) as other:
        assert (await other.status(command)).phase is Phase.RUNNING
        assert "SANDLOT" not in await run(other, "env")
        assert "denied" in await run(other, "cat /proc/1/environ; true", user="nobody")


async def test_a_wrong_token_is_rejected(guest, monkeypatch):
    monkeypatch.setattr(agent_connection, "_TIMEOUT", 0)
    async with reach(guest.port, bytes(32)) as other:
        with pytest.raises(Unavailable, match="does not know its token"):
            await run(other, "true")
    with socket.create_connection(("127.0.0.1", guest.port)) as peer, peer.makefile("rb") as answers:
        peer.sendall(bytes(handshake.SIZE))
        peer.sendall(answers.read(2 * handshake.SIZE)[handshake.SIZE :])  # the agent's own proof
        assert answers.read() == b""


async def test_another_program_at_the_address_is_sent_only_a_nonce(monkeypatch):
    monkeypatch.setattr(agent_connection, "_TIMEOUT", 0)
    heard = asyncio.Queue()

    async def listen(reader, writer):
        writer.write(bytes(2 * handshake.SIZE))
        heard.put_nowait(await reader.read())
        writer.close()

    async with await asyncio.start_server(listen, "127.0.0.1", 0) as server:
        async with reach(server.sockets[0].getsockname()[1]) as guest:
            with pytest.raises(Unavailable):
                await run(guest, "echo a secret")
            assert guest.alive
        assert len(await heard.get()) == handshake.SIZE


async def test_unauthenticated_peers_are_limited_and_do_not_block_a_server(guest):
    before = descriptors(guest)
    with ExitStack() as stack:
        for _ in range(3 * tcp_listener.MAX_UNAUTHENTICATED):
            stack.enter_context(socket.create_connection(("127.0.0.1", guest.port)))
        async with reach(guest.port) as other:
            await other.usage()
            assert descriptors(guest) <= before + tcp_listener.MAX_UNAUTHENTICATED + 1
    until(lambda: descriptors(guest) == before)


async def test_broken_connection_fails_its_calls_and_the_next_call_reconnects(guest):
    command = await spawn(guest, "sleep 600")
    with guest.output(command, 0, follow=True) as output:
        await output.wait_started()
        guest.connection._connection.close()
        with pytest.raises(Unavailable) as caught:
            await anext(output)
    assert (caught.value.code, guest.alive) == ("link_lost", True)
    assert (await guest.status(command)).phase is Phase.RUNNING


async def test_agent_exit_is_reported_as_not_running(guest):
    with guest.output(await spawn(guest, "sleep 600"), 0, follow=True) as output:
        await output.wait_started()
        os.kill(guest.process.agent, signal.SIGKILL)
        with pytest.raises(NotRunning):
            await anext(output)


async def test_only_a_sigterm_from_outside_ends_it_and_with_grace(guest):
    await spawn(guest, "trap 'touch warned; exit' TERM; kill 1; touch ready; while :; do sleep 0.02; done")
    until((guest.work / "ready").exists)
    status = Path(f"/proc/{guest.process.agent}/status")
    until(lambda: "ShdPnd:\t0000000000000000" in status.read_text())
    assert await run(guest, "grep SigBlk /proc/self/status") == "SigBlk:\t0000000000000000\n"
    assert not (guest.work / "warned").exists()
    os.kill(guest.process.agent, signal.SIGTERM)
    assert guest.process.wait(60) == 0
    assert (guest.work / "warned").exists()


async def test_stop_that_is_asked_twice_signals_once(guest):
    # A shell runs the traps of pending signals in the order of their numbers, TERM before CONT.
    traps = "trap 'echo TERM >> heard' TERM; trap 'echo CONT >> heard' CONT"
    await spawn(guest, f"{traps}; : > heard; until [ -e done ]; do sleep 0.02; done")
    until((heard := guest.work / "heard").exists)
    first = asyncio.create_task(guest.shut_down(60))
    await asyncio.to_thread(until, lambda: "CONT" in heard.read_text())
    os.kill(guest.process.agent, signal.SIGTERM)  # as the kubelet does
    until(lambda: heard.read_text().count("CONT") == 2)
    (guest.work / "done").touch()
    await first
    assert heard.read_text().split() == ["TERM", "CONT", "CONT"]


async def test_pause_freezes_all_and_resume_leaves_stopped_jobs_stopped(guest):
    await spawn(guest, "sleep 600 & kill -STOP $!; echo $! > stopped; while :; do /bin/echo >> ticks; done")
    until((ticks := guest.work / "ticks").exists)
    await guest.pause()
    size, answer = ticks.stat().st_size, asyncio.create_task(run(guest, "echo awake"))
    async with guest.frozen():  # as a snapshot of a paused sandbox does
        pass
    await guest.usage()
    assert (ticks.stat().st_size, answer.done()) == (size, False)
    await guest.resume()
    assert await answer == "awake\n"
    until(lambda: ticks.stat().st_size > size)
    assert await run(guest, f"cut -d' ' -f3 /proc/$(cat {guest.work}/stopped)/stat") == "T\n"


async def test_pause_leaves_a_shells_job_in_the_foreground(guest):
    async def typed():
        yield b"sh -c 'touch began; until [ -e go ]; do sleep 0.02; done'; echo $? > code\n"

    await guest.send_input(await spawn(guest, "exec bash --norc -i", terminal=(80, 24)), typed(), close=False)
    until((guest.work / "began").exists)
    for _ in range(20):
        await guest.pause()
        await guest.resume()
    (guest.work / "go").touch()
    code = guest.work / "code"
    assert until(lambda: code.exists() and code.read_text()) == "0\n"


async def test_processes_thaw_if_the_server_dies_during_a_freeze(guest):
    async with reach(guest.port) as other:
        with pytest.raises(SandlotError):
            async with other.frozen():
                other.connection.close()
                await other.connection.wait_closed()
    assert await run(guest, "echo awake") == "awake\n"


async def test_usage_counts_tasks_and_files(guest):
    idle = await guest.usage()
    await spawn(guest, "head -c 3000000 /dev/urandom > file; exec sleep 600")

    async def grown():
        usage = await guest.usage()
        return usage.disk_bytes >= idle.disk_bytes + 3_000_000 and usage.tasks == idle.tasks + 1

    await eventually(grown)


TREE = r"""
mkdir -p 'a b/é' locked; echo one > 'a b/é/file'; ln 'a b/é/file' hard; ln -s /nowhere link; mkfifo pipe
echo two > locked/file; chmod 500 locked; echo three > "$(printf 'not\377utf8')"; truncate -s 20M holes
cp /bin/true setuid; chown 12:34 setuid; chmod 4750 setuid; touch -d 2001-02-03 setuid
"""


def listing(directory):
    shown = r"find . -printf '%p %y %m %U:%G %n %l %Ts\n' -type f -exec md5sum {} + | sort"
    return subprocess.run(shown, shell=True, cwd=directory, check=True, capture_output=True).stdout


async def test_copy_keeps_owners_modes_links_holes_and_attributes(guest, data_mover, tmp_path):
    await run(guest, TREE, cwd=str(guest.work))
    os.setxattr(guest.work / "hard", "user.note", b"\xff=")
    await data_mover.import_disk(guest.export_disk())
    copy = tmp_path / "target/tree/workspace"
    assert listing(copy) == listing(guest.work)
    assert (os.getxattr(copy / "hard", "user.note"), (copy / "holes").stat().st_blocks) == (b"\xff=", 0)


async def test_copy_that_is_cut_short_leaves_the_old_disk(guest, data_mover, tmp_path):
    await run(guest, "touch old", cwd=str(guest.work))
    await data_mover.import_disk(guest.export_disk())
    await run(guest, "rm old; head -c 2000000 /dev/urandom > new", cwd=str(guest.work))
    whole = b"".join([data async for data in guest.export_disk()])

    async def part(error):
        yield whole[:1_000_000]
        if error:
            raise error

    for error in None, NotRunning("the source ended"):
        with pytest.raises(SandlotError):
            await data_mover.import_disk(part(error))
        assert os.listdir(tmp_path / "target/tree/workspace") == ["old"]


def test_seeding_copies_the_image_once(tmp_path):
    (image := tmp_path / "image").mkdir()
    (tmp_path / "disk/tree").mkdir(parents=True)
    subprocess.run("mkdir d; echo x > d/f; ln -s d l; chown -R 12:34 .; chmod 500 d", shell=True, cwd=image)
    config = {"disk": f"{tmp_path}/disk", "kept": {"home": str(image), "workspace": f"{tmp_path}/none"}}
    before = listing(image)
    for _ in range(2):
        subprocess.run(python("init_containers.seed"), env=environment(config), check=True)
        (image / "later").touch()
    assert listing(tmp_path / "disk/tree/home") == before
    assert os.listdir(tmp_path / "disk/tree/workspace") == []


@pytest.mark.parametrize("answers", [True, False])
def test_pod_starts_only_if_it_cannot_reach_the_probe_port(tmp_path, answers):
    (tmp_path / "kit/bin").mkdir(parents=True)
    with socket.socket() as probe_port:
        probe_port.bind(("127.0.0.1", 0))
        if answers:
            probe_port.listen()
        config = {"kit": f"{tmp_path}/kit", "target": f"{tmp_path}/target", "disk": None, "open_code": 78}
        config |= {"witness": probe_port.getsockname(), "patience": 0.3}
        ended = subprocess.run(python("init_containers.unload"), env=environment(config), capture_output=True)
    assert (ended.returncode, os.listdir(tmp_path / "target")) == (78 * answers, ["bin"])


async def test_agent_without_root_has_one_user(tmp_path):
    async with started(tmp_path, before=UNPRIVILEGED) as guest:
        assert await run(guest, "id -u; echo $HOME", user="1234") == "1234\n/home\n"
        assert (await guest.stat(GuestPath("/", "/", "1234", deputy=True))).type == "directory"
        for user in "root", "0", "nobody", "1234:0":
            with pytest.raises(Unsupported, match="one user, 1234"):
                await run(guest, "true", user=user)
