"""These tests add units to systemd and need a fresh boot, so they run only under `scripts/test-guest`."""

import os

if not os.environ.get("SANDLOT_TEST_GUEST"):
    collect_ignore_glob = ["test_*.py"]
