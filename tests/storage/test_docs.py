import re
import subprocess
from pathlib import Path

import pytest

from tests.support.server import environment


@pytest.mark.parametrize(("page", "sandboxes"), [("snapshots.md", 3), ("volumes.md", 2)])
def test_example_runs(server, tenant, page, sandboxes):
    text = (Path(__file__).parents[2] / "docs" / page).read_text()
    example = re.search("```sh\n(.*?)```", text, re.DOTALL)[1]
    env = environment(url=server.url, api_key=tenant.key) | {"no_proxy": "*"}
    subprocess.run(["bash", "-ec", example], env=env, capture_output=True, check=True)
    assert len(tenant.ids(state="running")) == sandboxes
