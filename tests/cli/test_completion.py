import os
import socket
import sys
from pathlib import Path

import pytest

from tests.cli.terminal import terminal
from tests.support.packages import ensure_installed

SHELLS = {
    "bash": (["--norc"], 'eval "$(sandlot completion bash)"'),
    "zsh": (["-f"], 'autoload compinit; compinit -uD; eval "$(sandlot completion zsh)"'),
    "fish": (["--no-config"], "set fish_autosuggestion_enabled 0; sandlot completion fish | source"),
}


def offered(cli, *question):
    return [line.partition("\t")[0] for line in cli.ok("__complete", *question).splitlines()]


def test_candidates(cli, api):
    api.create(name="tab-one")
    for line, expected in {
        "sandlot ex": ["exec"],
        "sandlot volumes files p": ["put"],
        "sandlot exec --us": ["--user"],
        "sandlot exec --user root -n tab": ["tab-one"],
        "sandlot exec 'tab": ["tab-one"],
        "sandlot exec --user tab": [],
        "sandlot exec tab-one tab": [],
        "sandlot exec tab-one ls --us": [],
        "sandlot rm other tab": ["tab-one"],
        "sandlot cp tab": ["tab-one:", ":files"],
        "sandlot run --template ba": ["base"],
        "sandlot ls --tier=p": ["--tier=persistent"],
        "sandlot serve --in-b": [],
        "sandlot nonsense ": [],
        "": [],
    }.items():
        assert offered(cli, line) == expected, line
    assert offered(cli, "sandlot ls --tier=p", "p") == ["persistent"]


def test_no_server_is_started(cli, monkeypatch, tmp_path):
    monkeypatch.delenv("SANDLOT_URL")
    monkeypatch.setenv("SANDLOT_DATA_DIR", str(tmp_path / "data"))
    assert offered(cli, "sandlot exec ") == []
    assert not (tmp_path / "data").exists()


@pytest.mark.slow
def test_a_silent_server_does_not_hang_the_shell(spawn):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"http://127.0.0.1:{silent.getsockname()[1]}"
        process = spawn("__complete", "sandlot exec ", env=os.environ | {"SANDLOT_URL": url})
        assert process.communicate(timeout=60) == (b"", b"")


@pytest.mark.slow
@pytest.mark.parametrize("shell", SHELLS)
def test_in_a_real_shell(cli, api, tmp_path, shell):
    ensure_installed(**{shell: shell})
    api.create(name="tab-one")
    Path("local-file").touch()
    options, loading = SHELLS[shell]
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "HOME": str(tmp_path)}
    with terminal(shell, *options, env=env) as screen:
        screen.type(f"{loading}; echo loaded-$(expr 1 + 1)\r")
        screen.expect("loaded-2")
        for typed, line in {
            "paus\ttab\t": "pause tab-one",
            "ls --ti\teph\t": "ls --tier ephemeral",
            "ls --tier=p\t": "ls --tier=persistent",
            "cp loc\ttab\tx": "cp local-file tab-one:x",
            "serve --config loc\t": "serve --config local-file",
        }.items():
            # Ctrl-A, and the line is printed in place of being run.
            screen.type(f"sandlot {typed} END\x01echo got-$(expr 1 + 1) \r")
            assert screen.expect(r"got-2 sandlot (.*) END")[1] == line
