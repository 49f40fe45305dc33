import os
import socket
from pathlib import Path

import pytest

from sandlot.settings.data_dir import DataDir
from tests.support import host
from tests.support.server import environment
from tests.support.waiting import until

ROOMY = {"pool_size": 0, "memory_floor_percent": 0, "memory_reap_percent": 0}


@pytest.fixture
def data(spawn):
    with host.scratch_dir() as directory:
        yield (data := DataDir(directory / "data"))
        if data.server_pid() or host.leaked_resources(data.path):
            assert spawn("shutdown", "--data-dir", data.path, "--stop-sandboxes").wait() == 0
        until(lambda: host.leaked_resources(data.path) == {})


@pytest.mark.slow
def test_concurrent_commands_start_one_server(spawn, data, tmp_path):
    (tmp_path / "config.toml").write_text(f"listen = ['127.0.0.1:0']\ndata_dir = '{data.path}'")
    env = environment(config="config.toml", **ROOMY)
    reader, writer = os.pipe()
    processes = [spawn("run", "echo", n, env=env, cwd=tmp_path, pass_fds=[writer]) for n in range(2)]
    os.close(writer)
    # These reads end only if the server holds none of the pipes.
    outs, errs = zip(*(process.communicate() for process in processes), strict=True)
    with open(reader, "rb") as extra:
        assert extra.read() == b""

    assert outs == (b"0\n", b"1\n")
    assert b"".join(errs).count(b"starting a server") == 1
    assert data.read_server_info()["urls"][""].encode() in b"".join(errs)
    assert "another server" not in data.log.read_text()
    assert data.log.stat().st_mode & 0o077 == data.path.stat().st_mode & 0o077 == 0
    assert os.getsid(data.server_pid()) == data.server_pid()
    assert Path(f"/proc/{data.server_pid()}/cwd").readlink() == Path("/")

    assert b"has shut down" in spawn("shutdown", "--stop-sandboxes", env=env, cwd=tmp_path).communicate()[1]
    assert data.server_pid() is None


@pytest.mark.slow
def test_a_server_that_cannot_start_says_why_and_its_port_gets_no_key(spawn, data):
    with socket.create_server(("127.0.0.1", 0)) as other:
        listen = f"127.0.0.1:{other.getsockname()[1]}"
        process = spawn("run", "true", env=environment(data_dir=data.path, listen=listen, **ROOMY))
        out, err = process.communicate()
        other.setblocking(False)
        with pytest.raises(BlockingIOError):
            other.accept()
    assert (process.returncode, out) == (125, b"")
    assert f"did not start: cannot listen on {listen}" in err.decode().splitlines()[-1]


@pytest.mark.slow
def test_serve_and_shutdown(spawn, cli, data):
    listen = ["--listen", "127.0.0.1:0", "--listen", "127.0.0.1:0=native"]
    process = spawn("serve", "--data-dir", data.path, *listen, env=environment(**ROOMY))
    assert until(data.read_server_info)["urls"].keys() == {"", "native"}
    assert "are stopped" in cli("shutdown", "--data-dir", data.path, "--stop-sandboxes").err
    assert process.wait() == 0
    assert cli("shutdown", "--data-dir", data.path) == (
        0,
        "",
        f"sandlot: no server was running on {data.path}\n",
    )


@pytest.mark.root
def test_another_users_directory_is_left_alone(cli, monkeypatch, tmp_path):
    (local := tmp_path / "theirs/local").mkdir(parents=True)
    os.chown(local, 1234, 1234)
    monkeypatch.delenv("SANDLOT_URL")
    monkeypatch.setenv("SANDLOT_DATA_DIR", str(local.parent))
    for arguments in ["ls"], ["backup", "file", "--stop-sandboxes"]:
        assert "another user's" in cli.fails(1, *arguments)
    assert os.listdir(local.parent) == ["local"]
