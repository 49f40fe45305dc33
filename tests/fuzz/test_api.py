"""No request to the native API gets a 5xx, and each response matches the OpenAPI document."""

import json
import os

import pytest

from tests.fuzz.effort import EFFORT, REPRODUCE_HINT, SEED, TIMEOUT
from tests.support.fake_internet import Namespace
from tests.support.server import ADMIN_KEY

pytestmark = [pytest.mark.slow, pytest.mark.timeout(2 * TIMEOUT)]


def test_generated_requests(program, server, start_server):
    """The shared server has built the base image, which an offline server could not do."""
    namespace = Namespace()  # with only loopback
    own = start_server(wrapper=namespace.wrapper, stop_grace=0, quota_ephemeral=5)
    arguments = own.url, ADMIN_KEY, EFFORT, SEED
    done = program("generated", *arguments, needs="schemathesis==4.32.5", wrapper=namespace.wrapper)
    os.close(namespace.fd)
    assert done.returncode == 0, f"{done.stderr[-4000:]}\n{REPRODUCE_HINT}"
    print(done.stdout)
    report = json.loads(done.stdout)
    assert report["faults"] == {}, REPRODUCE_HINT
    assert len(report["unserved"]) < report["operations"] / 3  # or the requests get nowhere
