import json
import re
import subprocess
from pathlib import Path

from sandlot.api.native.create_request import CreateBody
from tests.support.server import environment

DOCS = Path(__file__).parents[2] / "docs"


def example(page, language):
    return re.search(f"```{language}\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)[1]


def test_credentials_example_runs(server, new_tenant):
    env = environment(url=server.url, api_key=new_tenant().key) | {"no_proxy": "*"}
    output = subprocess.check_output(["bash", "-ec", example("credentials.md", "sh")], env=env, text=True)
    assert '"stdout":"13\\n"' in output


def test_provisioning_example_is_a_create():
    assert (
        CreateBody(**json.loads(example("provisioning.md", "json"))).to_create_request().provisioning.is_slow
    )
