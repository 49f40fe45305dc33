"""Keeps a cluster with a node running until it is interrupted, so that several runs of the tests share it."""

import logging
import signal
import sys
from contextlib import suppress

from sandlot.model.errors import SetupError
from tests.cluster.harness.session import ClusterHarness

logging.basicConfig(format="sandlot: %(message)s")
logging.getLogger("tests").setLevel(logging.INFO)
signal.signal(signal.SIGTERM, signal.default_int_handler)
try:
    with suppress(KeyboardInterrupt), ClusterHarness() as harness:
        print(f"export SANDLOT_TEST_KUBECONFIG={harness.with_node().kubeconfig}", flush=True)
        while True:
            signal.pause()
except SetupError as error:
    sys.exit(f"sandlot: {error}")
