"""Every command, when things go wrong."""

import os
import signal
import socket
import time

import pytest
import typer

from sandlot.cli.app import build_app

pytestmark = pytest.mark.slow

# These act on this machine, or serve until they are ended. Each has tests of its own.
APART = {"serve", "shutdown", "doctor", "setup", "backup", "restore", "unshare", "mcp", "completion"}
ODD = ["", "no-such", "../a b/%00?#", "\x1b[2J\n", "\udcff", "9" * 400, "-1", "nan"]


def leaf_commands(command=None, path=()):
    command = command or typer.main.get_command(build_app())
    if not hasattr(command, "commands"):
        return [(path, command)]
    known = [name for name in command.commands if path or name not in APART]
    return [leaf for name in known for leaf in leaf_commands(command.commands[name], (*path, name))]


def required_arguments(path, command, sandbox="1"):
    """Return plausible values for a command's required arguments."""
    special = {
        ("cp",): ["1:a", "a"],
        ("run",): ["true"],
        ("exec",): [sandbox, "true"],
        ("ui",): ["--no-browser"],
    }
    words = []
    for each in (each for each in command.params if each.required):
        choices = [item.value for item in each.shell_complete(None, "") if item.type == "plain"]
        value = sandbox if each.metavar == "SANDBOX" else [*choices, "1"][0]
        words += [value] if each.param_type_name == "argument" else [each.opts[0], value]
    return special.get(path, words)


def is_bad_report(outcome):
    output = outcome.out + outcome.err
    return "internal error:" in output or "\x1b" in output or (outcome.code != 0 and not outcome.err)


@pytest.mark.parametrize("trouble", ["no server", "a wrong key", "a wrong URL"])
def test_every_command_reports_a_one_line_error_with_a_hint(cli, monkeypatch, trouble):
    with socket.socket() as closed, monkeypatch.context() as patch:
        closed.bind(("127.0.0.1", 0))
        variable, value = {
            "no server": ("SANDLOT_URL", f"http://127.0.0.1:{closed.getsockname()[1]}"),
            "a wrong key": ("SANDLOT_API_KEY", "wrong"),
            "a wrong URL": ("SANDLOT_URL", "localhost"),
        }[trouble]
        monkeypatch.setenv(variable, value)
        patch.setattr(time, "sleep", lambda seconds: None)  # between tries
        outcomes = {path: cli(*path, *required_arguments(path, command)) for path, command in leaf_commands()}
    failed = {path: it for path, it in outcomes.items() if it.code}
    assert set(outcomes) - set(failed) <= {("env",)}
    assert {path: it for path, it in failed.items() if is_bad_report(it) or it.err.count("\n") != 1} == {}
    # The rest stop at an argument.
    assert sum(variable in it.err for it in failed.values()) > 0.85 * len(failed)


@pytest.mark.timeout(600)
def test_odd_arguments(cli, new_tenant, monkeypatch):
    """The key is read-only and no sandbox exists, so no command waits or makes an outside connection."""
    monkeypatch.setenv("SANDLOT_API_KEY", new_tenant(scopes=["read:sandbox"]).key)
    found = {}
    for number, (path, command) in enumerate(leaf_commands()):
        usual = required_arguments(path, command)
        lines = [[*usual[:at], odd, *usual[at + 1 :]] for at in range(len(usual)) for odd in ODD]
        options = [it for it in command.params if it.param_type_name == "option" and not it.is_flag]
        for at, option in enumerate(options, number):
            lines += [[option.opts[0], ODD[(at + step) % len(ODD)], *usual] for step in (0, 4)]
        found |= {(*path, *line): it.err for line in lines if is_bad_report(it := cli(*path, *line))}
    assert found == {}


@pytest.mark.parametrize(
    "arguments", [["--help"], ["--version"], ["ls"], ["whoami", "--json"], ["completion", "zsh"]]
)
def test_a_closed_pipe_ends_it_quietly(spawn, arguments):
    reader, writer = os.pipe()
    os.close(reader)
    process = spawn(*arguments, stdout=writer)
    os.close(writer)
    assert (process.wait(), process.stderr.read()) == (141, b"")


def test_a_full_disk_is_one_line(spawn):
    with open("/dev/full", "wb") as full:
        process = spawn("whoami", stdout=full)
        assert (process.wait(), process.stderr.read()) == (1, b"sandlot: No space left on device.\n")


@pytest.mark.parametrize("arguments", [["ls"], ["top"], ["events", "--follow"], ["code", "a", "1"]])
def test_ctrl_c_while_it_waits_for_the_server(spawn, arguments):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"http://127.0.0.1:{silent.getsockname()[1]}"
        process = spawn(*arguments, env=os.environ | {"SANDLOT_URL": url, "SANDLOT_API_KEY": "k"})
        with silent.accept()[0]:
            process.send_signal(signal.SIGINT)
            assert (process.wait(), process.stderr.read().strip()) == (130, b"")
