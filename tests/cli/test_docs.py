import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import typer

from sandlot.cli.app import build_app
from tests.support.server import ADMIN_KEY, environment

PAGE = (Path(__file__).parents[2] / "docs/guides/cli.md").read_text()


@pytest.mark.slow
def test_the_examples_run(server, api, tmp_path):
    script = "\n".join(re.findall("```sh\n(.*?)```", PAGE, re.DOTALL))
    env = environment(url=server.url, api_key=ADMIN_KEY)
    env["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    command = ["bash", "-euo", "pipefail", "-c", script]
    done = subprocess.run(command, env=env, cwd=tmp_path, input="", capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert re.match(r"42\nsb-\S+\nhello\nNAME.*\ndemo +running", done.stdout)
    assert "a\nb\nroot\n/workspace\ndone\nhello there\n$5\n" in done.stdout
    assert re.search(r"\n1024\ndemo deleted\n$", done.stdout)


def test_the_page_names_only_real_options():
    commands = list(typer.main.get_command(build_app()).commands.values())
    for each in commands:
        commands += getattr(each, "commands", {}).values()
    known = {
        name for each in commands for option in each.params for name in option.opts + option.secondary_opts
    }
    assert set(re.findall(r"(?<![\w-])--[a-z][a-z-]+", PAGE)) - known == {"--help"}
