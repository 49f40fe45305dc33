"""Images, templates, snapshots, volumes, credentials and provisioning."""

import json
import os
import pty
import signal
from pathlib import Path

import pytest

from tests.images.conftest import StallingRegistry
from tests.support.registry import LOGIN, OciImage, busybox, running_registry
from tests.support.server import environment
from tests.support.waiting import until


@pytest.fixture
def key(cli, api, monkeypatch):
    """Commands act as a new tenant."""
    monkeypatch.setenv("SANDLOT_API_KEY", key := api.new_key())
    return key


@pytest.fixture
def start(spawn, server, key):
    return lambda *arguments, **options: spawn(
        *arguments, env=environment(url=server.url, api_key=key), **options
    )


def test_provisioning_shows_its_steps_and_a_failure_leaves_nothing(cli, key):
    Path("setup.sh").write_text("echo made > note\n")
    assert cli("run", "--script", "@setup.sh", "cat", "note") == (
        0,
        "made\n",
        "sandlot: Running script 1 of 1\n",
    )
    code, out, err = cli("create", "--script", r"printf 'one\ntwo'; exit 3")
    assert (code, out) == (1, "") and err.endswith("one\ntwo\n")
    assert cli.json("ls") == []


def test_a_credential_from_a_file_and_a_variable(cli, key, monkeypatch):
    Path("token").write_bytes(b"first-secret\r\n")
    cli.ok("credentials", "create", "npm", "--variable", "TOKEN", "--from-file", "token", "--expires", "1h")
    cli.ok("credentials", "create", "rc", "--file", "~/.rc", "--from-file", "token")
    cli.ok("create", "--name", "box", "--credential", "rc")
    line = "exec", "box", "--credential", "npm", "-c", 'echo "[$TOKEN]"; wc -c < ~/.rc'
    assert cli.ok(*line) == "[first-secret]\n14\n"
    monkeypatch.setenv("NEXT", "second-secret")
    assert cli.ok("credentials", "rotate", "npm", "--from-env", "NEXT") == "npm version 2\n"
    assert cli.ok(*line) == "[second-secret]\n14\n"
    assert cli.json("credentials", "update", "npm", "--expires", "0")["expires_at"] is None
    shown = cli.ok("credentials", "ls") + cli.ok("credentials", "get", "npm")
    assert "$TOKEN" in shown and "-secret" not in shown
    cli.ok("credentials", "rm", "npm", "rc")


def test_a_rotation_drops_no_secret_without_force(cli, key):
    Path("both").write_text("A=1\nB=2\n")
    cli.ok("credentials", "create", "pair", "--env-file", "both")
    cli.ok("credentials", "create", "login", "--from-file", "both")
    assert "$A, $B" in cli.fails(1, "credentials", "rotate", "pair", "--from-file", "both")
    assert "a login" in cli.fails(1, "credentials", "rotate", "login", "--env-file", "both")
    assert cli.ok("credentials", "rotate", "pair", "--env-file", "both") == "pair version 2\n"
    assert "no longer sets A, B" in cli("credentials", "rotate", "pair", "--from-file", "both", "--force").err


@pytest.mark.parametrize(
    ("line", "code", "said"),
    [
        ("credentials create a", 1, "standard input is empty"),
        ("credentials create a --from-env hunter2", 1, "not set"),
        ("credentials create a --file-mode 0644", 2, "--file"),
        ("create --mount data", 2, "VOLUME:PATH"),
        ("create --repo /a,dept=1", 2, "depth="),
        ("create --main 'a", 2, "quotation"),
        ("create --registry-password-env A", 1, "--registry-user"),
        ("fork a --name b --count 2", 2, "--count"),
        ("templates build a", 1, "no Dockerfile"),
        ("templates build a . --template base", 2, "its own image"),
        ("agent run a hello", 2, "--agent"),
        ("agent run a hello -a codex --push-branch b", 2, "--push"),
    ],
)
def test_bad_input_is_one_line(cli, line, code, said):
    error = cli.fails(code, *line.split())
    assert said in error and "hunter2" not in error


def test_storage_in_a_quota(cli):
    assert cli.json("quotas", "set", "org", "storers", "--storage", "512MiB")["storage_gb"] == 0.5
    cli.ok("quotas", "clear", "org", "storers")


@pytest.mark.slow
def test_a_secret_from_stdin_and_from_a_prompt(cli, start):
    assert start("credentials", "create", "a", "--variable", "A").communicate(b"piped\n")[1] == b""
    ours, theirs = pty.openpty()
    asking = start("credentials", "create", "b", "--variable", "B", stdin=theirs, start_new_session=True)
    assert asking.stderr.read(4) == b"Type"
    os.write(ours, b"typed\n")
    assert asking.wait() == 0
    os.write(theirs, b"end")
    assert os.read(ours, 100) == b"end"  # and no echo before it
    os.close(ours), os.close(theirs)
    assert cli.ok("run", "--credential", "a", "--credential", "b", "-c", "echo $A $B") == "piped typed\n"


@pytest.mark.slow
def test_a_clone_from_a_volume_and_a_wait(cli, key):
    cli.ok("volumes", "create", "git", "--size", "32MiB")
    commit = "git -c user.name=a -c user.email=a@b commit -q --allow-empty -m"
    cli.ok("run", "-v", "git:/git", "-c", f"git init -qb dev /git/app; cd /git/app; {commit} first")
    repo = "/git/app,branch=dev,destination=src"
    cli.ok("create", "--name", "box", "-v", "git:/git:ro", "--repo", repo, "--no-wait")
    assert cli("wait", "box") == (0, "box running\n", "sandlot: Cloning /git/app\n")
    assert cli.ok("exec", "box", "-c", "git -C src log --format=%s") == "first\n"
    cli.ok("rm", "box")
    cli.ok("volumes", "rm", "git")


@pytest.mark.slow
def test_a_failed_sandbox_is_kept_on_request_and_ctrl_c_leaves_none(cli, start):
    creating = start("create", "--script", "sleep 600")
    assert b"Running script" in creating.stderr.readline()
    creating.send_signal(signal.SIGINT)
    assert (creating.wait(), cli.json("ls")) == (130, [])
    assert "is kept as sb-" in cli("run", "--script", "false", "--keep-failed", "true").err
    assert [info["state"] for info in cli.json("ls")] == ["failed"]


@pytest.mark.slow
def test_snapshots_and_forks(cli, key):
    cli.ok("create", "--name", "box", "--disk", "1")
    cli.ok("exec", "box", "-c", "echo one > note")
    id = cli.ok("snapshots", "create", "box", "clean", "--description", "as it was").strip()
    cli.ok("exec", "box", "-c", "echo two > note")
    forks = cli.ok("fork", "box", "--count", "2").split()
    assert [cli.ok("exec", fork, "cat", "note") for fork in forks] == ["two\n"] * 2
    cli.ok("rm", *forks)
    assert cli.ok("snapshots", "restore", "box", "clean") == "box running\n"
    assert cli.ok("exec", "box", "cat", "note") == cli.ok("run", "--snapshot", id, "cat", "note") == "one\n"
    assert "as it was" in cli.ok("snapshots", "ls", "box") and id in cli.ok("snapshots", "get", "clean")
    cli.ok("snapshots", "rm", "clean")
    assert cli.json("snapshots", "ls") == []


@pytest.mark.slow
def test_volumes(cli, key):
    Path("one").write_text("one")
    cli.ok("volumes", "create", "data", "--size", "32MiB")
    cli.ok("volumes", "files", "put", "data", "/dir/note", "one")
    cli.ok("volumes", "snapshots", "create", "data", "early")
    cli.ok("volumes", "fork", "data", "copy")
    cli.ok("volumes", "files", "rm", "data", "/dir", "-r")
    assert cli.json("volumes", "files", "ls", "data") == []
    cli.ok("volumes", "snapshots", "restore", "data", "early")
    assert cli.ok("volumes", "files", "cat", "data", "/dir/note") == "one"
    assert "early" in cli.ok("volumes", "snapshots", "ls", "data")
    cli.ok("volumes", "snapshots", "rm", "data", "early")

    cli.ok("create", "--name", "box")
    cli.ok("volumes", "mount", "box", "copy:/data:ro")
    assert cli.ok("exec", "box", "-c", "test ! -w /data && cat /data/dir/note") == "one"
    assert "32.0 MiB" in cli.ok("volumes", "ls") and "copy" in cli.fails(1, "volumes", "rm", "copy")
    cli.ok("volumes", "unmount", "box", "/data")
    cli.ok("volumes", "rm", "data", "copy")


@pytest.mark.slow
def test_a_template_from_a_dockerfile(cli, key):
    Path("app/private").mkdir(parents=True)
    for name in "main.py", "private/key", ".env":
        Path("app", name).touch()
    Path("app/.dockerignore").write_text("private\r\n.*\r\nDockerfile\r\n", "utf-16")
    Path("app/Dockerfile").write_text(
        "FROM base\nARG WORD\nWORKDIR /srv/app\nCOPY . .\nRUN echo $WORD | tee said\n"
    )
    code, id, log = cli("templates", "build", "web", "app", "--build-arg", "WORD=hello", "--memory", "256")
    assert code == 0 and "\nhello\n" in log, log
    assert cli.ok("templates", "logs", "web") == log
    assert id.strip() in cli.ok("templates", "builds", "web")
    cli.ok("templates", "tag", "web", "v1")
    assert cli.ok("run", "--template", "web:v1", "ls", "-A") == "main.py\nsaid\n"
    cli.ok("templates", "untag", "web", "v1")
    assert list(cli.json("templates", "update", "web", "--description", "mine")["tags"]) == ["default"]
    assert "mine" in cli.ok("templates", "ls") and "mine" in cli.ok("templates", "get", "web")
    cli.ok("templates", "rm", "web")
    cli.ok("templates", "clear-cache")


@pytest.mark.slow
def test_ctrl_c_cancels_a_build(cli, start):
    building = start("templates", "build", "slow", "--template", "base", "--run", "echo begun; sleep 600")
    assert b"begun\n" in building.stderr
    building.send_signal(signal.SIGINT)
    assert building.wait() == 130
    assert [build["state"] for build in cli.json("templates", "builds", "slow")] == ["cancelled"]
    cli.ok("templates", "rm", "slow")


@pytest.mark.slow
def test_images_and_ctrl_c_in_a_pull(cli, spawn, start_server, monkeypatch):
    with running_registry(LOGIN) as registry, StallingRegistry() as stalling:
        server = start_server(registries_insecure=f"{registry.address} {stalling.address}")
        monkeypatch.setenv("SANDLOT_URL", server.url)
        monkeypatch.setenv("PASSWORD", LOGIN["password"])
        picture = OciImage(busybox(), Env=["PATH=/bin", "FROM_IMAGE=yes"])
        image = registry.push("small:1", picture)
        assert cli("images", "pull", image).code == 1
        login = "--registry-user", LOGIN["username"], "--registry-password-env", "PASSWORD"
        assert cli("run", "--image", image, *login, "-c", "echo $FROM_IMAGE")[:2] == (0, "yes\n")
        code, out, err = cli("images", "pull", image, *login, "--json")
        assert (code, json.loads(out)["pinned"]) == (0, True) and "downloading" in err

        slow = f"{stalling.address}/slow:1"

        def interrupt(*arguments):
            asked = len(stalling.asked)
            pulling = spawn(*arguments, slow, env=dict(os.environ))
            assert b"downloading" in pulling.stderr.readline()
            until(lambda: len(stalling.asked) > asked)
            pulling.send_signal(signal.SIGINT)
            assert pulling.wait() == 130

        for arguments in ("images", "pull"), ("create", "--image"):
            interrupt(*arguments)
            until(lambda: stalling.hung_up == stalling.asked)
            assert slow not in cli.ok("images", "ls") and cli.json("ls") == []

        Path("saved.tar").write_bytes(picture.docker_archive())
        digest = cli.json("images", "import", slow, "saved.tar")["digest"]
        interrupt("images", "pull")
        assert cli.json("images", "get", slow)["digest"] == digest
        cli.ok("images", "rm", slow, image)
        assert cli.json("images", "ls") == []


def test_what_needs_gvisor_is_refused_without_it(cli, idle_box):
    for arguments in ["hibernate"], ["fork", "--memory"], ["snapshots", "create", "--memory"]:
        assert "runsc" in cli.fails(1, *arguments, idle_box.id)
    assert "runtime" in cli.fails(1, "templates", "build", "t", "--template", "base", "--runtime", "nonsense")
