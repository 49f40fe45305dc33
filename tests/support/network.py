"""An ordinary account's tests run on a network of their own, which has only loopback.

They move between network namespaces, and an account could never move back to the host's.
"""

import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

from sandlot.backends.local import host, syscalls

_host_network_thread = ThreadPoolExecutor(1, "host-network")


def leave_host_network():
    _host_network_thread.submit(int).result()  # which starts the one thread that stays behind
    syscalls.unshare(syscalls.CLONE_NEWNET)
    host.run("ip", "link", "set", "lo", "up")


def run_online(argv, **options):
    """Run a command that downloads from a package index. It must succeed in one of three tries."""
    for delay in 2, 10:
        try:
            return _host_network_thread.submit(subprocess.run, argv, check=True, **options).result()
        except subprocess.CalledProcessError:
            time.sleep(delay)
    return _host_network_thread.submit(subprocess.run, argv, check=True, **options).result()
