import subprocess
import sys
from pathlib import Path

import pytest

from tests.install import sample_data
from tests.support import host
from tests.support.client import Box, ok
from tests.support.server import Server

RELEASE = "3f24b46"


@pytest.mark.slow
@pytest.mark.root
@pytest.mark.timeout(900)  # the release may need a `base` of its own
def test_what_the_release_stored_opens_whole_and_what_it_ran_runs_on(tmp_path):
    sources = subprocess.check_output(["git", "archive", RELEASE, "src"], cwd=Path(__file__).parents[2])
    subprocess.run(["tar", "-x"], input=sources, cwd=tmp_path, check=True)
    released = ["env", f"PYTHONPATH={tmp_path}/src"]
    where = subprocess.check_output(
        [*released, sys.executable, "-c", "import sandlot; print(sandlot.__file__)"]
    )
    assert where.startswith(bytes(tmp_path))
    subprocess.run([*released, sys.executable, "-m", "sandlot.backends.local.cache"], check=True)

    with host.scratch_dir() as directory:
        old, new = Server(directory, {}, released), Server(directory, {})
        try:
            kept = sample_data.populate(old.start())
            sleeper = Box(old.client(kept.key), kept.running).spawn(["sleep", "3600"])
            old.end()
            running = Box(new.start().client(kept.key), kept.running)
            assert ok(running.get(sleeper))["phase"] == "running"
            assert running.out("cat work") == "latest\n"
            running.do("stop")
            sample_data.verify(new, kept)
        finally:
            new.close()
            old.close()
        assert host.leaked_resources(new.data_dir) == {}
        assert [line for line in new.log() if "exception" in line] == []
