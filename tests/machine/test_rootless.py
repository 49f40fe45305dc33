import pytest

from tests.machine import checks
from tests.rootless.account import FIRST_SUBORDINATE, temporary_account
from tests.rootless.conftest import serving

pytestmark = [pytest.mark.slow, pytest.mark.root, pytest.mark.timeout(1200)]


@pytest.fixture(scope="module")
def server():
    with temporary_account() as account:
        account.grant((FIRST_SUBORDINATE, 65536), (FIRST_SUBORDINATE + 65536, 600_000))
        with serving(account, pool_size=1) as server:
            yield server


class TestRootless(checks.HostKernelChecks):
    pass


def test_gateways_id_is_left_out_of_the_accounts_ranges(small):
    rows = [list(map(int, row.split())) for row in small.out("cat /proc/self/uid_map").splitlines()]
    assert rows == [[0, 1, 65535], [65535, 65537, 600_000]]
