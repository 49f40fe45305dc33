import subprocess
import sys

import pytest

from tests.support.server import environment


@pytest.fixture
def sandlot(tmp_path):
    """Runs the `sandlot` command, asserts its exit code, and returns its stderr."""

    def run(*arguments, code=0, env=None, **options):
        command = [sys.executable, "-m", "sandlot", *map(str, arguments)]
        options = {"stdout": subprocess.PIPE, "stdin": subprocess.DEVNULL} | options
        done = subprocess.run(
            command, env=env or environment(), cwd=tmp_path, stderr=subprocess.PIPE, **options
        )
        assert done.returncode == code, done.stderr.decode()
        return done.stderr.decode()

    return run
