"""Namespaces on real clusters. docs/guides/testing.md says how to run these tests.

| Fixture | Cluster | For a test that |
|---|---|---|
| `space` | `any_cluster` | needs an API server, and is true whether or not controllers run |
| `private_space` | `control_plane` | restarts the API server, counts requests, or writes a Pod's status |
| `node_space` | `node_cluster` | runs Pods |

A fixture of wider scope takes the cluster, and says `with cluster.space() as space`.
"""

from contextlib import suppress

import pytest

from tests.cluster.harness import network
from tests.cluster.harness.session import ClusterHarness

_HARNESS = pytest.StashKey[ClusterHarness]()
_CLUSTERS = {
    "any_cluster": ClusterHarness.any,
    "control_plane": ClusterHarness.private,
    "node_cluster": ClusterHarness.with_node,
}


def _harness(config):
    if _HARNESS not in config.stash:
        config.stash[_HARNESS] = ClusterHarness()
        config.add_cleanup(config.stash[_HARNESS].close)
    return config.stash[_HARNESS]


def _cluster_fixtures(item):
    return [name for name in _CLUSTERS if name in getattr(item, "fixturenames", ())]


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if _cluster_fixtures(item):
            item.add_marker("cluster")
        if "node_cluster" in _cluster_fixtures(item):
            item.add_marker("node")
    yield
    # Threads started in the cluster's network stay there, and the node slows down every later test.
    items.sort(key=lambda item: [bool(item.get_closest_marker(name)) for name in ("node", "cluster")])


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_protocol(item):
    """Start clusters here, so that a slow first build does not count against a test's timeout."""
    if not item.get_closest_marker("cluster"):
        network.leave()
    for name in _cluster_fixtures(item):
        with suppress(Exception):  # the fixture raises it again
            _CLUSTERS[name](_harness(item.config))
    return (yield)


@pytest.fixture(scope="session")
def any_cluster(pytestconfig):
    """The cluster that SANDLOT_TEST_KUBECONFIG names, or else `control_plane`."""
    return _harness(pytestconfig).any()


@pytest.fixture(scope="session")
def control_plane(pytestconfig):
    """This run's own API server, with no controllers."""
    return _harness(pytestconfig).private()


@pytest.fixture(scope="session")
def node_cluster(pytestconfig):
    """The cluster that SANDLOT_TEST_KUBECONFIG names, or else a new one with a node."""
    return _harness(pytestconfig).with_node()


@pytest.fixture
def space(any_cluster):
    with any_cluster.space() as space:
        yield space


@pytest.fixture
def private_space(control_plane):
    with control_plane.space() as space:
        yield space


@pytest.fixture
def node_space(node_cluster):
    with node_cluster.space() as space:
        yield space
