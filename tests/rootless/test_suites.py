"""Other suites, run by an ordinary account."""

import re

import pytest

from tests.support.packages import ensure_installed

pytestmark = [pytest.mark.slow, pytest.mark.root, pytest.mark.timeout(1200)]


@pytest.mark.parametrize(
    "chosen",
    [
        ("tests/contract", "-k", "runc"),
        (
            "tests/images/test_images.py",
            "tests/egress/test_gateway_restarts.py",
            "tests/rootless/test_trees.py",
        ),
    ],
    ids=["contract", "images and egress"],
)
def test_suite_passes(account, chosen):
    ensure_installed(
        busybox="busybox-static", htpasswd="apache2-utils", **{"docker-registry": "docker-registry"}
    )
    said = account.out("scripts/test", "-q", "-n0", *chosen)
    assert "marked `root` were left out" in said
    assert re.match(r"\d+ passed", said.splitlines()[-1])
