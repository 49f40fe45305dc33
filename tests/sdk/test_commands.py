import asyncio
import hashlib
import random
import signal

import pytest

import sandlot
from sandlot import AsyncSandbox, Client, Sandbox
from tests.sdk.fake_servers import flaky_proxy
from tests.support.server import ADMIN_KEY
from tests.support.waiting import until

EVERY_BYTE = bytes(range(256))


def test_output_is_exact(box):
    result = box.run("tee /dev/stderr; exit 7", stdin=EVERY_BYTE)
    assert (result.stdout_bytes, result.stderr_bytes, result.exit_code) == (EVERY_BYTE, EVERY_BYTE, 7)
    assert result.stdout == EVERY_BYTE.decode(errors="replace")


def test_options_reach_the_command(box):
    result = box.run(("sh", "-c", 'echo "$A" "$PWD" "$USER"'), env={"A": "$b c"}, cwd="/tmp", user="root")
    assert result.stdout == "$b c /tmp root\n"
    assert box.run("sleep 60", timeout=0.05).timed_out
    with pytest.raises(sandlot.InvalidRequest, match="unknown field 'cdw'"):
        box.run("true", cdw="/")
    with pytest.raises(sandlot.InvalidRequest, match="UTF-8"):
        box.run(["echo", "\udcff"])


def test_check_raises_with_the_result(box):
    with pytest.raises(sandlot.CommandFailed, match="exit code 3: 'oops'") as caught:
        box.run("echo oops >&2; exit 3", check=True)
    assert caught.value.result.stderr == "oops\n"


def test_a_command_may_be_silent_for_longer_than_the_clients_timeout(server, box):
    with Client(server.url, ADMIN_KEY, timeout=0.2) as hasty:
        assert Sandbox(hasty, box.info).run("sleep 0.4; echo late").stdout == "late\n"


def test_a_character_split_between_chunks_is_whole_in_the_text(box):
    with box.stream(r"printf '\xf0\x9f'; read; printf '\x98\x80\xe2'", open_stdin=True) as output:
        first = next(output)
        output.command.send("\n")
        chunks = [first, *output]
    assert (first.data, first.text) == (b"\xf0\x9f", "")
    assert b"".join(chunk.data for chunk in chunks) == "😀".encode() + b"\xe2"
    assert "".join(chunk.text for chunk in chunks) == "😀\ufffd"


def test_closing_a_stream_kills_its_command(box):
    with box.stream("echo up; sleep 600") as output:
        next(output)
        assert output.exit_code is None
    until(lambda: box.commands.list() == [])


def test_a_stream_raises_when_its_sandbox_stops(box):
    with box.stream("trap '' TERM; sleep 600") as output, pytest.raises(sandlot.SandlotError) as caught:
        box.delete()
        list(output)
    assert isinstance(caught.value, sandlot.NotRunning)


def test_a_background_command_is_followed_across_broken_connections(server, box):
    command = box.commands.start("for n in 1 2 3; do echo $n; read; done; exit 9", open_stdin=True)
    lost = b'"Mgo="', b"event: exit"  # the second line, and the end
    with flaky_proxy(server.url, *lost) as way, Client(way.url, ADMIN_KEY) as far:
        lines = []
        with Sandbox(far, box.info).commands.get(command.id).output() as output:
            for chunk in output:
                lines.append(chunk.text)
                command.send("\n")
    assert (lines, output.exit_code, way.pending) == (["1\n", "2\n", "3\n"], 9, [])


def test_signals_and_kills(box):
    first, second = box.commands.start(["sleep", "600"]), box.commands.start(["sleep", "600"])
    first.signal(signal.SIGTERM)
    assert (first.wait().exit_code, first.info.signal) == (143, 15)
    assert second.kill().phase == second.reload().phase == "killed"


def test_a_command_that_was_lost_has_no_result(box):
    command = box.commands.start("sleep 600")
    box.stop()
    with pytest.raises(sandlot.NotRunning):
        command.wait()


@pytest.mark.slow
async def test_large_concurrent_input_and_output(async_client, box):
    data = random.Random(1).randbytes(8 << 20)
    async with AsyncSandbox(async_client, box.info).stream("cat", open_stdin=True) as output:
        sending = asyncio.create_task(output.command.send([data[:5], data[5:]], close=True))
        received = b"".join([chunk.data async for chunk in output])
        await sending
    assert hashlib.sha256(received).digest() == hashlib.sha256(data).digest()


async def test_mixing_sync_and_async_streams_raises(async_client, box):
    with pytest.raises(TypeError, match="async for"):
        list(AsyncSandbox(async_client, box.info).stream("true"))


async def test_a_terminal_is_resized_and_attached_again(async_client, box):
    remote = AsyncSandbox(async_client, box.info)
    async with remote.terminal(["sh", "-c", "read a; stty size; read b; exit 4"]) as terminal:
        await terminal.resize(91, 17)
        await terminal.send("\n")
        screen = b""
        while b"17 91" not in screen:
            screen += await anext(terminal)
    async with remote.terminal(session=terminal.session) as again:
        await again.send(b"\n")
        assert b"17 91" in b"".join([data async for data in again])
    assert again.exit_code == 4
    with pytest.raises(sandlot.ConnectionFailed):
        await again.send("late")


def test_a_refused_terminal_raises_the_apis_error(box):
    with pytest.raises(sandlot.InvalidRequest) as caught, box.terminal(user="nobody-here"):
        pass
    assert caught.value.code == "unknown_user"


def test_logs_and_metrics(box):
    box.commands.start("echo one; echo two").wait()
    assert [line.text for line in box.logs.tail(1).lines] == ["two"]
    with box.logs.follow(0) as lines:
        box.commands.start("echo three >&2")
        assert (line := next(lines)).text == "three" and line.source == "stderr"
    assert box.metrics(start=box.info.created_at).limits.memory_bytes == box.info.memory_mb << 20


def test_one_shot_runs(client, api):
    run = client.runs.create("cat; exit 2", stdin=b"\xff", memory_mb=128)
    assert (run.stdout_bytes, run.exit_code) == (b"\xff", 2)
    assert run.sandbox_id not in api.ids()
    assert client.runs.get(run.run_id).stdout_bytes == b"\xff"
    assert client.runs.wait(client.runs.create("sleep 0.1; echo é", detach=True).run_id).stdout == "é\n"
    assert client.runs.cancel(client.runs.create("sleep 600", detach=True).run_id).state == "cancelled"
