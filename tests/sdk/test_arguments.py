"""Python's usual types, wherever the SDK takes a path, an argument or a duration."""

import io
from datetime import timedelta
from pathlib import Path, PureWindowsPath

import pytest

from sandlot import AsyncSandbox, Client, InvalidRequest, Sandbox
from tests.support.server import ADMIN_KEY


def test_blocking_calls(server, api):
    with (
        Client(server.url, ADMIN_KEY, timeout=timedelta(minutes=2)) as client,
        Sandbox.create(
            client=client,
            workdir=Path("/tmp"),
            env={"PORT": 80, "DIR": Path("/a"), b"RAW": b"b"},
            labels={"try": 1},
            auto_stop_minutes=timedelta(hours=1),
            hard_ttl_seconds=timedelta(hours=2),
            scripts=(line for line in ["touch made"]),
        ) as box,
    ):
        assert (box.info.auto_stop_minutes, box.info.hard_ttl_seconds) == (60, 7200)
        assert box.info.labels == {"try": "1"}
        assert box.run(b"echo $PORT $DIR $RAW $PWD; ls made").stdout == "80 /a b /tmp\nmade\n"
        assert box.run(("echo", Path("/"), 1, 0.5, b"b")).stdout == "/ 1 0.5 b\n"
        assert box.run(Path("/bin/pwd"), cwd=PureWindowsPath("/usr/bin")).stdout == "/usr/bin\n"
        assert box.run(iter(["cat"]), stdin=io.BytesIO(b"in")).stdout == "in"
        assert box.run("sleep 60", timeout=timedelta(milliseconds=50)).timed_out
        box.files.write(Path("a"), (line for line in ["one\n", b"two\n"]))
        box.files.move(Path("a"), Path("b"))
        assert box.files.read(b"b") == b"one\ntwo\n"
        assert b"two" in b"".join(box.files.export_tar(Path("/tmp"), [Path("b")]))
        assert box.keepalive(timedelta(minutes=1)).keepalive_until
        assert box.ports.preview(80, ttl_seconds=timedelta(minutes=1)).expires_at
        with box.terminal([Path("/bin/pwd")], cwd=Path("/usr")) as terminal:
            assert b"".join(terminal) == b"/usr\r\n"


async def test_async_calls(async_client, idle_box):
    box = await AsyncSandbox.connect(idle_box.id, client=async_client)
    result = await box.run(["ls", "-d", Path("tmp")], cwd=Path("/"), timeout=timedelta(minutes=1))
    assert result.stdout == "tmp\n"
    with pytest.raises(TypeError, match="For 'cmd', did you mean 'program'"):
        await box.run(cmd="ls")


def test_an_invalid_argument_is_named_in_the_error(client, idle_box):
    box = Sandbox.connect(idle_box.id, client=client)
    for call, said in [
        (lambda: Sandbox.create(client=client, cpu=timedelta(1)), "cpu cannot be a timedelta"),
        (lambda: Sandbox.create(client=client, timeout=60), "'hard_ttl_seconds'"),
        (lambda: box.run("true", env={"DEBUG": True}), "env.DEBUG must be a string"),
        (lambda: box.run(["echo", b"\xff"]), "not valid UTF-8"),
        (lambda: box.run(["echo", object()]), "argv cannot be"),
    ]:
        with pytest.raises(InvalidRequest, match=said):
            call()
    for call, said in [
        (lambda: box.files.write("a", Path("a")), "files.upload"),
        (lambda: box.files.write("a", content="a"), "did you mean 'data'"),
        (lambda: Client(base_url="a"), "did you mean 'url'"),
    ]:
        with pytest.raises(TypeError, match=said):
            call()
