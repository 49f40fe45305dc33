import json
import os
import subprocess
import sys
from contextlib import ExitStack
from typing import NamedTuple

import pytest

from sandlot.cli import main
from tests.support.server import ADMIN_KEY, environment


class CliResult(NamedTuple):
    code: int
    out: str
    err: str


class InProcessCli:
    """Runs `sandlot` with no new interpreter, and with no standard input."""

    def __init__(self, monkeypatch, capfd):
        self._monkeypatch, self._capfd = monkeypatch, capfd

    def __call__(self, *arguments):
        self._monkeypatch.setattr(sys, "argv", ["sandlot", *map(str, arguments)])
        self._monkeypatch.setattr(sys, "stdin", None)
        with pytest.raises(SystemExit) as exit:
            main()
        return CliResult(exit.value.code or 0, *self._capfd.readouterr())

    def ok(self, *arguments):
        outcome = self(*arguments)
        assert (outcome.code, outcome.err) == (0, "")
        return outcome.out

    def json(self, *arguments):
        return json.loads(self.ok(*arguments, "--json"))

    def fails(self, code, *arguments):
        """Return the single line of the error."""
        outcome = self(*arguments)
        assert (outcome.code, outcome.out) == (code, ""), outcome
        assert outcome.err.startswith("sandlot: ") and outcome.err.count("\n") == 1, outcome.err
        return outcome.err


@pytest.fixture
def cli(server, api, monkeypatch, capfd, tmp_path):
    for name in [name for name in os.environ if name.startswith("SANDLOT_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("SANDLOT_URL", server.url)
    monkeypatch.setenv("SANDLOT_API_KEY", ADMIN_KEY)
    monkeypatch.chdir(tmp_path)
    return InProcessCli(monkeypatch, capfd)


@pytest.fixture
def spawn(server, api):
    """Starts `sandlot` as a process, by default on three pipes and against the shared server."""
    with ExitStack() as stack:

        def spawn(*arguments, env=None, **options):
            env = env or environment(url=server.url, api_key=ADMIN_KEY)
            options = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE) | options
            # A shell has its background jobs ignore SIGINT, and the tests may be one.
            command = ["env", "--default-signal=INT", sys.executable, "-m", "sandlot", *map(str, arguments)]
            process = stack.enter_context(subprocess.Popen(command, env=env, **options))
            stack.callback(process.kill)
            return process

        yield spawn
