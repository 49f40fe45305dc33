"""Upgrades from each released commit, with sandboxes left running."""

import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from sandlot.backends.local.processes import find_helper_pid
from sandlot.gateway.protocol import NAMESPACE_FD
from tests.e2b import protocol as e2b
from tests.install import sample_data
from tests.previews import preview_requests
from tests.rootless.account import temporary_account
from tests.support import host
from tests.support.client import Box, ok
from tests.support.fake_internet import fake_internet
from tests.support.packages import ROOT, ensure_installed
from tests.support.server import Server
from tests.support.waiting import until

# The long timeout is for a release that must build its own `base` image.
pytestmark = [pytest.mark.slow, pytest.mark.root, pytest.mark.timeout(900)]

RELEASES = ["3f24b46", "74e7dd5"]
ROOTLESS_RELEASES = ["74e7dd5"]  # 3f24b46 runs only as root
RELEASED_CACHE_MODULE = "sandlot.backends.local.cache"  # its name in the releases
# Fixed ports, in the test's own network namespace, so that URLs stay the same across the upgrade.
SETTINGS = {"listen": "127.0.0.1:7170", "preview_listen": "127.0.0.1:7171"}


@pytest.fixture(scope="module")
def net():
    ensure_installed(busybox="busybox-static")  # for sample_data, while there is still a route out
    with fake_internet() as net:
        net.web("allowed.test")
        net.web("denied.test")
        yield net


def unpack_release(commit, directory):
    """Return a command prefix that makes Python import `sandlot` from the released source."""
    sources = subprocess.check_output(["git", "archive", commit, "src"], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=sources, cwd=directory, check=True)
    prefix = ["env", f"PYTHONPATH={directory}/src"]
    code = "import sandlot; print(sandlot.__file__)"
    assert subprocess.check_output([*prefix, sys.executable, "-c", code]).startswith(bytes(directory))
    return prefix


@contextmanager
def old_and_new_servers(directory, settings, wrapper, release_prefix):
    """Yield two unstarted servers that share a data directory. Check for leaks and errors at the end."""
    old, new = Server(directory, settings, [*wrapper, *release_prefix]), Server(directory, settings, wrapper)
    try:
        yield old, new
    finally:
        new.close()
        old.close()
    assert host.leaked_resources(new.data_dir) == {}
    assert [line for line in new.log() if "exception" in line] == []


def helper_pid(server, name):
    return find_helper_pid(server.data_dir / "local", name)


def gateway_namespace(server):
    return os.readlink(f"/proc/{helper_pid(server, 'gateway')}/fd/{NAMESPACE_FD}")


def assert_policy_enforced(box):
    curl = "curl -sm30 -o /dev/null -w '%{http_code}' "
    assert box.out(curl + "https://allowed.test/") == "200"
    assert box.out(curl + "-H 'Host: denied.test' http://allowed.test/") == "403"


def upgrade_with_running_sandboxes(old, new):
    """Stop `old` and start `new`. Check that processes, egress, preview URLs and tokens survive."""
    api = old.client()
    running = preview_requests.serve(api.create(network={"default": "deny", "allow": ["allowed.test"]}))
    sleeper = running.spawn(["sleep", "3600"])
    preview_urls = [preview_requests.url(running, style=style) for style in ("path", "host")]
    assert_policy_enforced(running)
    paused = api.create()
    paused_sleeper = paused.spawn(["sleep", "3600"])
    paused.do("pause")
    e2b_sandbox = e2b.create(old, api, timeout=3600)
    ok(e2b_sandbox.write("note", b"before"))
    old_gateway, namespace = helper_pid(old, "gateway"), gateway_namespace(old)

    old.end()
    assert helper_pid(old, "gateway") == old_gateway
    new.start()

    # The clients are those of the old server, so they send the key and the token that it accepted.
    assert ok(running.get(sleeper))["phase"] == "running"
    assert paused.info()["state"] == "paused"
    paused.do("resume")
    assert ok(paused.get(paused_sleeper))["phase"] == "running"
    assert e2b_sandbox.out("cat note") == "before"
    with preview_requests.preview_client() as browser:
        assert [browser.get(url).status_code for url in preview_urls] == [200, 200]

    # The released gateway speaks an older protocol. The server takes over its namespace and replaces it.
    assert_policy_enforced(running)
    assert old_gateway not in host.processes(new.data_dir)
    assert gateway_namespace(new) == namespace


@pytest.mark.parametrize("release", RELEASES)
def test_upgrade_keeps_stored_data_and_running_sandboxes(release, net, tmp_path):
    prefix = unpack_release(release, tmp_path)
    subprocess.run([*prefix, sys.executable, "-m", RELEASED_CACHE_MODULE], check=True)
    with (
        host.scratch_dir() as directory,
        net.machine.entered(),
        old_and_new_servers(directory, SETTINGS, net.wrapper(), prefix) as (old, new),
    ):
        sample = sample_data.populate(old.start())
        sleeper = Box(old.client(sample.key), sample.running).spawn(["sleep", "3600"])
        upgrade_with_running_sandboxes(old, new)
        running = Box(new.client(sample.key), sample.running)
        assert ok(running.get(sleeper))["phase"] == "running"
        assert running.out("cat work") == "latest\n"
        running.do("stop")
        sample_data.verify(new, sample)


@pytest.mark.parametrize("release", ROOTLESS_RELEASES)
def test_rootless_upgrade_keeps_running_sandboxes_and_their_watched_limits(release, net):
    with temporary_account() as account:
        prefix = unpack_release(release, account.home)
        account.out(*prefix, sys.executable, "-m", RELEASED_CACHE_MODULE)
        account.fill_cache()
        ca_file = account.home / "ca.pem"  # a copy that the account can read
        ca_file.write_bytes(Path(net.ca_file).read_bytes())
        wrapper = [*net.wrapper(HOME=account.home, SSL_CERT_FILE=ca_file), *account.wrapper]
        settings = {**SETTINGS, "cache_dir": account.cache, "quota_ephemeral": 9}
        with (
            net.machine.entered(),
            old_and_new_servers(account.home, settings, wrapper, prefix) as (old, new),
        ):
            limited = old.start().client().create(memory_mb=96)
            assert "memory_mb" in limited.info()["watched_limits"]
            old_watcher = until(lambda: helper_pid(old, "watcher"))
            upgrade_with_running_sandboxes(old, new)

            # The server replaces the released watcher, and the new one enforces the stored limits.
            until(lambda: old_watcher not in host.processes(new.data_dir))
            assert helper_pid(new, "watcher") not in (None, old_watcher)
            allocate = "import time; x = b'x' * (200 << 20); time.sleep(600)"
            assert limited.exec(["python3", "-c", allocate])["oom_killed"]
