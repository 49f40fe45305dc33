import json
import os
import ssl
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st

import sandlot
from sandlot import Client, Sandbox
from sandlot.sdk import sse
from tests.sdk.fake_servers import canned_server
from tests.support.packages import ensure_installed
from tests.support.server import ADMIN_KEY, environment

ME = b'{"principal": "p", "org": "", "scopes": ["new:scope"], "operator": false, "added": {"later": 1}}'


@pytest.fixture(autouse=True)
def _no_settings(monkeypatch, tmp_path):
    for name in [name for name in os.environ if name.startswith("SANDLOT_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("SANDLOT_DATA_DIR", str(tmp_path / "none"))


@pytest.mark.slow
def test_the_local_key_goes_only_to_its_own_server(start_server, monkeypatch):
    server = start_server(admin_key=None)
    monkeypatch.setenv("SANDLOT_DATA_DIR", str(server.data_dir))
    with canned_server(200, ME) as other, Client() as local:
        monkeypatch.setenv("HTTP_PROXY", other.url)
        assert local.me().operator
        with Client(server.url.replace("127.0.0.1", "localhost")) as named:
            assert named.me().operator
        with Client(other.url) as elsewhere:
            elsewhere.me()

        server.end()  # and another program takes its port
        notice = server.data_dir / "server.json"
        notice.write_text(notice.read_text().replace(server.url, other.url))
        with pytest.raises(sandlot.ConnectionFailed, match="sandlot serve"):
            local.me()
        with Client(other.url) as elsewhere:
            elsewhere.me()
    assert [headers["Authorization"] for _, headers in other.seen] == [None, None]


def test_the_config_file_says_where_the_server_is(server, monkeypatch, tmp_path):
    monkeypatch.delenv("SANDLOT_DATA_DIR")
    monkeypatch.setenv("SANDLOT_CONFIG", str(tmp_path / "config"))
    (tmp_path / "config").write_text(f"data_dir = '{server.data_dir}'", "utf-16")
    with Client() as client, pytest.raises(sandlot.Unauthorized, match="SANDLOT_API_KEY"):
        client.me()
    (tmp_path / "config").write_text(f"data_dir = '{server.data_dir}'\nadmin_key = '{ADMIN_KEY}'")
    with Client() as client:
        assert (client.url, client.me().operator) == (server.url, True)


@pytest.mark.slow
def test_no_server_is_started(tmp_path):
    with pytest.raises(sandlot.ConnectionFailed, match="no server runs"):
        Sandbox.create()
    assert os.listdir(tmp_path) == []


@pytest.mark.parametrize(
    "url", ["localhost:7070", "ftp://host", "http://", "http://h:x", "http://u:secret@h"]
)
def test_a_wrong_url_is_refused(url):
    with pytest.raises(sandlot.InvalidRequest, match="SANDLOT_URL"):
        Client(url)


def test_a_wrong_key_is_not_echoed():
    with pytest.raises(sandlot.InvalidRequest) as caught:
        Client("http://127.0.0.1:1", "secret\nmore")
    assert "secret" not in str(caught.value)


def test_unknown_fields_and_a_url_prefix_are_kept():
    with canned_server(200, ME) as server, Client(f"{server.url}/prefix/", "key") as client:
        assert client.me().added == {"later": 1}
    assert server.seen[0][0] == "/prefix/v1/me"


@pytest.mark.parametrize(
    ("status", "body", "kind", "code"),
    [
        (200, b"<html>", sandlot.ServerError, "bad_answer"),
        (302, b"", sandlot.ServerError, "bad_answer"),
        (503, b"<html>", sandlot.Unavailable, "bad_answer"),
        (409, b'{"code": "brand_new", "message": "m"}', sandlot.Conflict, "brand_new"),
    ],
)
def test_any_bad_response_raises_a_sandlot_error(status, body, kind, code):
    headers = [("Retry-After", "Wed, 21 Oct 2026 07:28:00 GMT"), ("Location", "/elsewhere")]
    with (
        canned_server(status, body, headers) as server,
        Client(server.url, "key") as client,
        pytest.raises(kind) as caught,
    ):
        client.me()
    assert (caught.value.code, len(server.seen)) == (code, 1)


@pytest.mark.slow  # Hypothesis first builds its table of Unicode
@given(st.lists(st.text()), st.integers(1, 40))
def test_events_parse_across_any_chunk_boundaries(texts, step):
    sent = [sse.Message("e", json.dumps(text, ensure_ascii=False).encode(), "7") for text in texts]
    data = b"".join(b":\n\nid: 7\r\nevent: e\ndata: %s\n\n" % message.data for message in sent)
    parser = sse.Parser()
    assert [each for at in range(0, len(data), step) for each in parser.feed(data[at : at + step])] == sent


_NON_POSIX_IMPORT = """
import os, signal, sys
import asyncio, subprocess  # the standard library makes its own choice of system

for name in "fcntl termios tty pty pwd grp resource uvloop uvicorn fastapi starlette".split():
    sys.modules[name] = None
for name in "server api core store backends gateway agent".split():
    sys.modules["sandlot." + name] = None
del os.mkfifo, os.getuid, os.geteuid, os.fork, os.fchmod, os.O_NOFOLLOW, signal.SIGHUP, signal.SIGPIPE
sys.platform, real = "win32", sys.platform
import sandlot.settings.data_dir  # it chooses by the system's name
sys.platform = real

from sandlot import Sandbox
from sandlot.cli import main

with Sandbox.create() as box:
    box.files.upload(".", "tree")
    box.files.download("tree", "copy")
    with box.terminal(["cat", "tree/note"]) as terminal:
        print(b"".join(terminal).decode(), open("copy/note").read(), flush=True)
sys.argv[1:] = "run", "echo", "cli"
main()
"""


@pytest.mark.slow
def test_the_client_imports_no_posix_or_server_modules(server, api, tmp_path):
    (tmp_path / "note").write_text("text")
    env = environment(url=server.url, api_key=ADMIN_KEY)
    done = subprocess.run(
        [sys.executable, "-c", _NON_POSIX_IMPORT], env=env, cwd=tmp_path, input=b"", capture_output=True
    )
    assert (done.stdout, done.stderr) == (b"text text\ncli\n", b"")


@pytest.mark.slow
async def test_tls_is_verified_for_requests_and_for_terminals(start_server, tmp_path):
    ensure_installed(openssl="openssl")
    request = "req -x509 -newkey rsa:2048 -nodes -keyout key -out cert -subj /CN=a"
    request += " -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(["openssl", *request.split()], cwd=tmp_path, check=True, capture_output=True)
    url = start_server(tls_cert=tmp_path / "cert", tls_key=tmp_path / "key").url
    with Client(url, ADMIN_KEY) as doubting, pytest.raises(sandlot.ConnectionFailed, match="CERTIFICATE"):
        doubting.me()
    trust = ssl.create_default_context(cafile=tmp_path / "cert")
    with Client(url, ADMIN_KEY, verify=trust) as client, Sandbox.create(client=client) as box:
        assert b"".join(box.terminal(["echo", "one"])) == b"one\r\n"
        async with sandlot.AsyncClient(url, ADMIN_KEY, verify=trust) as other:
            terminal = (await sandlot.AsyncSandbox.connect(box.id, client=other)).terminal(["echo", "two"])
            assert b"".join([data async for data in terminal]) == b"two\r\n"


@pytest.mark.slow
def test_a_wait_outlasts_a_restart_of_the_server(start_server):
    server = start_server()
    with (
        Client(server.url, ADMIN_KEY) as client,
        Sandbox.create(client=client) as box,
        ThreadPoolExecutor() as pool,
    ):
        command = box.commands.start("echo before; read; echo after", open_stdin=True)
        with command.output() as output:
            assert next(output).text == "before\n"
            rest = pool.submit(list, output)
            server.restart()
            command.send("\n")
            assert [chunk.text for chunk in rest.result()] == ["after\n"]
