import pytest

from tests.machine import checks
from tests.support.client import expect_error
from tests.support.packages import ensure_installed
from tests.support.server import running_server

pytestmark = [pytest.mark.slow, pytest.mark.root]


@pytest.fixture(scope="module")
def server():
    ensure_installed(runsc="runsc")
    with running_server(runtime="runsc", pool_size=1) as server:
        yield server


class TestGvisor(checks.CommonChecks):
    pass


def test_copy_with_memory_keeps_its_shm_and_reports_its_own_limits(api):
    box = api.create(memory_mb=256, shm_mb=24)
    box.out("echo kept > /dev/shm/file")
    snapshot = box.do("snapshots", memory=True)["id"]
    expect_error(api.post("/v1/sandboxes", json={"snapshot": snapshot, "shm_mb": 48}), 400)
    copy = api.create(snapshot=snapshot, memory_mb=512)
    assert (checks.size_mb(copy), copy.out("cat /dev/shm/file")) == (24, "kept\n")
    assert copy.out("free -m").split()[7] == "512"
    checks.assert_agent_inaccessible(copy)
