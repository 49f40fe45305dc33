"""A pytest plugin that starts the slowest files first, so that no worker is left alone with one at the end.

xdist's own order is by the number of tests in a file. Turn it off with --no-loadscope-reorder.
"""

from collections import Counter

import pytest


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    """Use a slow test's timeout as an estimate of its duration."""
    cost = Counter()
    for item in items:
        if item.get_closest_marker("slow"):
            limit = item.get_closest_marker("timeout")
            cost[item.path] += limit.args[0] if limit and limit.args else float(config.getini("timeout"))
        else:
            cost[item.path] += 1
    items.sort(key=lambda item: (-cost[item.path], item.path))
