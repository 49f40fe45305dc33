"""What a Docker user types."""

import json
import socket
from pathlib import Path
from types import SimpleNamespace

import httpx
import pytest
from pydantic import TypeAdapter

from sandlot.api.native.images import ImageView
from sandlot.cli import publishing, run_target
from sandlot.cli.errors import CliError
from sandlot.cli.volumes import parse_mount
from sandlot.core.images.images import PullStatus
from sandlot.core.images.references import ImageKind, ImageRecord
from sandlot.model.identity import OPERATOR
from sandlot.model.sandbox import Image
from tests.cli.terminal import SANDLOT, terminal
from tests.support.registry import OciImage, busybox, running_registry
from tests.support.server import ADMIN_KEY, environment
from tests.support.waiting import until

SERVE = ["python3", "-u", "-m", "http.server", "8000"]


@pytest.fixture
def at_terminal(server, api):
    env = environment(url=server.url, api_key=ADMIN_KEY)
    return lambda *arguments: terminal(*SANDLOT, *arguments, env=env)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def serves(address):
    try:
        return httpx.get(f"http://{address}/", trust_env=False).is_success
    except httpx.TransportError:
        return False


@pytest.mark.parametrize(
    ("text", "mappings"),
    [
        ("80", [("", [], 80)]),
        ("0:80", [("", [], 80)]),
        ("8080:80/tcp", [("", [8080], 80)]),
        ("0.0.0.0:8080:80", [("0.0.0.0", [8080], 80)]),
        ("127.0.0.1::80", [("127.0.0.1", [], 80)]),
        ("[::1]:8080:80", [("::1", [8080], 80)]),
        ("8-9:80-81", [("", [8], 80), ("", [9], 81)]),
        ("8-9:80", [("", [8, 9], 80)]),
        ("published=8080,target=80", [("", [8080], 80)]),
    ],
)
def test_the_forms_of_a_port(text, mappings):
    assert [(it.address, list(it.host_ports), it.port) for it in publishing.parse([text])] == mappings


def test_the_forms_of_a_mount(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    expected = {"host_path": f"{tmp_path}/a", "path": "/b", "read_only": True}
    assert parse_mount("./a:/b:ro") == parse_mount("type=bind,src=a,target=/b,readonly") == expected
    assert parse_mount("source=data,target=/b") == {"volume": "data", "path": "/b", "read_only": False}


@pytest.mark.parametrize(
    ("line", "is_image"),
    [
        ("python:3.12 python -V", True),
        ("ghcr.io/team/tool", True),
        ("localhost:5000/tool@sha256:ab12 x", True),
        ("ubuntu bash", True),
        ("python python -V", True),
        ("python -V", False),
        ("python3.11 a:b", False),
        ("./a:b", False),
        ("/bin/sh", False),
        ("ubunut", False),
    ],
)
def test_which_first_word_is_an_image(line, is_image):
    assert run_target.is_image_name(line.split(), {}, after_separator=False) == is_image


def test_released_command_lines_still_run_a_program():
    assert not run_target.is_image_name(["app/test.sh"], {"repositories": ["url"]}, after_separator=False)
    assert not run_target.is_image_name(["nginx"], {"scripts": ["install it"]}, after_separator=False)
    assert not run_target.is_image_name(["nginx"], {}, after_separator=True)


@pytest.mark.parametrize(
    ("line", "code", "said"),
    [
        ("run -p 53:53/udp true", 125, "only TCP"),
        ("run -p 1-2:1-3 true", 125, "equally long"),
        ("run -p 1:80 -p 2:80 true", 125, "only once"),
        ("run -P true", 125, "with -p"),
        ("run --privileged true", 125, "--user root"),
        ("run --restart=always true", 125, "--auto-resume"),
        ("run --network host true", 125, "none or bridge"),
        ("run --rm --keep true", 125, "contradict"),
        ("run -v /tmp:/a true", 125, "SANDLOT_HOST_DIRECTORIES"),
        ("run -v no-such:/a true", 125, "volumes create"),
        ("run no-such", 127, "no-such:latest"),
        ("run -d no-such", 127, "no-such"),
        ("create ubuntu", 2, "run -d"),
        ("logs --since 1h a", 2, "--tail"),
        ("commit a b", 2, "snapshots create"),
        ("container prune", 2, "sandlot rm"),
        ("build .", 2, "-t NAME"),
        ("ps -f colour=red", 2, "ancestor"),
    ],
)
def test_unsupported_docker_usage_gets_a_hint(cli, line, code, said):
    assert said in cli.fails(code, *line.split())


def test_the_options_of_a_run(cli):
    options = (
        "--rm -i --init -m 256m --cpus 1 --pids-limit 99 --shm-size 64m --net none -u root -w /tmp -e A=b"
    )
    script = "echo $(id -un) $PWD $A $(df -m --output=size /dev/shm | tail -1)"
    assert cli.ok("run", *options.split(), "--entrypoint", "sh", "--", "-c", script) == "root /tmp b 64\n"
    assert cli("run", "-t", "sh", "-c", "test -t 0 && echo a >&2; exit 3") == (3, "a\r\n", "")


@pytest.mark.slow
def test_the_lifecycle_of_a_detached_sandbox(cli):
    port = free_port()
    id = cli.ok("run", "-d", "--name", "web", "-l", "a=b", "-p", f"{port}:8000", "-p", "9000", *SERVE).strip()
    until(lambda: serves(f"127.0.0.1:{port}"))
    assert cli.ok("port", "web", "8000") == f"127.0.0.1:{port}\n"
    assert f"127.0.0.1:{port}->8000/tcp" in cli.ok("container", "ls")
    assert cli.ok("ps", "-qf", "label=a=b") == f"{id}\n"
    assert "GET /" in cli.ok("logs", "--tail", "all", "web")
    assert "web" in cli.ok("stats", "--no-stream", "web")
    assert "taken" in cli.fails(125, "run", "-d", "--name", "other", "-p", f"{port}:80", "sleep", "600")
    assert cli.ok("ps", "-aqf", "name=other") == ""
    (details,) = json.loads(cli.ok("inspect", "web"))
    assert (details["State"]["Running"], details["auto_stop_minutes"], details["deadline"]) == (True, 0, None)

    cli.ok("restart", "-t", "5", "web")
    until(lambda: serves(f"127.0.0.1:{port}"))
    cli.ok("stop", "web")
    assert cli.ok("wait", "web") == "143\n"
    cli.ok("start", "web")
    cli.ok("kill", "web")
    assert (cli.ok("wait", "web"), cli.ok("ps", "-qf", "name=web")) == ("137\n", "")
    assert cli.ok("ps", "-af", "name=web", "--format", "{{.Names}} {{.State}}") == "web exited\n"
    assert cli.ok("inspect", "-f", "{{.State.Running}}", "web") == "false\n"
    assert cli.ok("rm", "-fv", "web", "no-such") == "web deleted\n"


@pytest.mark.slow
def test_exit_codes_signals_and_removal_in_the_background(cli, api):
    script = "trap 'exit 7' HUP; echo up; while :; do sleep 0.05; done"
    cli.ok("run", "-d", "--name", "job", "-c", script)
    until(lambda: cli.ok("logs", "job"))
    cli.ok("kill", "-s", "HUP", "job")
    assert cli.ok("wait", "job") == "7\n"
    assert "Exited (7)" in cli.ok("ps", "-l")

    before = api.ids()
    cli.ok("run", "-d", "--rm", "true")
    until(lambda: api.ids() == before)
    cli.ok("run", "-d", "--rm", "--name", "brief", "sleep", "600")
    assert "--rm" in cli.fails(1, "restart", "brief")
    assert (cli.ok("stop", "brief"), api.ids()) == ("brief deleted\n", before)


@pytest.mark.slow
def test_a_tenant_gets_a_port_in_the_foreground_and_is_told_what_to_do_otherwise(
    cli, spawn, server, api, monkeypatch
):
    key = api.new_key()
    process = spawn("run", "-p", "8000", *SERVE, env=environment(url=server.url, api_key=key))
    address = process.stderr.readline().decode().partition(" is at ")[2].split()[0]
    until(lambda: serves(address))
    process.terminate()
    assert process.wait() == 143
    monkeypatch.setenv("SANDLOT_API_KEY", key)
    assert "sandlot forward NAME 8080:80" in cli.fails(125, "run", "-dp", "8080:80", "sleep", "600")
    assert cli.ok("ps", "-aq") == ""


@pytest.mark.slow
def test_a_remote_servers_loopback_is_not_taken_for_this_machines(cli, server, monkeypatch):
    monkeypatch.setenv("SANDLOT_URL", server.url.replace("127.0.0.1", "127.1"))  # loopback, by another name
    monkeypatch.setenv("no_proxy", "*")
    assert "on this machine" in cli("run", "-p", "80", "true").err
    code, _, err = cli("run", "-d", "--name", "far", "-p", "80", "sleep", "600")
    assert code == 0 and "sandlot forward far 0:80" in err


@pytest.mark.slow
@pytest.mark.parametrize("arguments", ["run -it --rm bash", "run -- bash", "run", "exec -it BOX bash"])
def test_a_shell_at_a_terminal(at_terminal, idle_box, arguments):
    with at_terminal(*arguments.replace("BOX", idle_box.id).split()) as screen:
        screen.expect(r"[$#] $")
        screen.type("stty size; sh -c 'echo $((6 * 7)); exec sleep 600'\r")
        screen.expect(r"40 160\s+42")
        screen.type("\x03")
        screen.expect(r"[$#] $")
        screen.type("exit 5\r")
        assert screen.end() == 5


@pytest.mark.slow
def test_piped_input_ends_on_a_terminal_too(spawn):
    process = spawn("run", "-it", "wc", "-l")
    assert process.communicate(b"a\nb\n")[0].endswith(b"2\r\n")


@pytest.mark.slow
def test_attach_and_detach(cli, at_terminal):
    cli.ok("run", "-dit", "--name", "kept", "bash")
    with at_terminal("attach", "kept") as screen:
        screen.type("n=6; echo $((n * 7))\r")
        screen.expect("42")
        screen.type("\x10\x11")
        assert screen.end() == 0
    with at_terminal("attach", "kept") as screen:
        screen.type("exit $n\r")
        assert screen.end() == 6
    assert (cli.ok("wait", "kept"), "42" in cli.ok("logs", "kept")) == ("6\n", True)


def test_arguments_need_a_recorded_entrypoint():
    def program(stored, *arguments):
        image = TypeAdapter(Image).validate_python({"digest": "sha256:0", **stored})
        record = ImageRecord(OPERATOR, ImageKind.IMAGE, "a:1", image, {"sha256:0": 1}, 0, 0, True, ("e", "c"))
        view = ImageView.from_record(PullStatus("a:1", record, None))
        client = SimpleNamespace(images={"a:1": view})
        return run_target.program_in_image(client, {"image": "a:1"}, list(arguments))

    assert program({"entrypoint": ["e"]}, "x") == ["e", "x"]
    assert program({"entrypoint": []}, "x") == ["x"]
    assert program({}) == ["e", "c"]
    with pytest.raises(CliError, match="Pull or import it again"):
        program({}, "x")


@pytest.mark.slow
def test_an_image_as_the_first_word(cli, start_server, monkeypatch):
    with running_registry() as registry:
        monkeypatch.setenv("SANDLOT_URL", start_server(registries_insecure=registry.address).url)
        picture = OciImage(busybox(), Env=["PATH=/bin"], Entrypoint=["echo", "entry"], Cmd=["default"])
        image = registry.push("small:1", picture)
        assert cli("run", "--rm", image)[:2] == (0, "entry default\n")
    assert cli.ok("run", image, "-x", "y") == "entry -x y\n"
    assert cli.ok("run", "--entrypoint", "", image, "echo", "own") == "own\n"
    assert cli.ok("run", "--image", image, "--", "echo", "own") == "own\n"
    assert cli.ok("images", "-q") == f"{image}\n"
    assert (cli.ok("rmi", image), cli.ok("images", "-q")) == ("", "")


@pytest.mark.slow
def test_build_and_run(cli, api, monkeypatch):
    monkeypatch.setenv("SANDLOT_API_KEY", api.new_key())
    Path("Dockerfile").write_text('FROM base\nENV WORD=built\nCMD ["printenv", "WORD"]\n')
    assert cli("build", "-t", "app", "-t", "app:v1", ".").code == 0
    assert sorted(cli.ok("images", "-q").split()) == ["app", "app:v1"]
    for line in "app", "--rm app:latest", "app:v1 printenv WORD":
        assert cli.ok("run", *line.split()) == "built\n"
    cli.ok("rmi", "app:v1", "app")
    assert cli.ok("images", "-q") == ""
