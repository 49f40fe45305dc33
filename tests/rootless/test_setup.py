"""The first command, and what an account is told when something stands in its way."""

import json
import subprocess
import sys

import pytest

from sandlot.backends.local import id_maps
from tests.docs.test_examples import blocks
from tests.rootless.account import FIRST_SUBORDINATE, NAME
from tests.support import host
from tests.support.server import environment

pytestmark = [pytest.mark.slow, pytest.mark.root, pytest.mark.timeout(900)]

SERVE = sys.executable, "-m", "sandlot.server"
ANY_PORT = {"SANDLOT_LISTEN": "127.0.0.1:0", "SANDLOT_POOL_SIZE": "0", "SANDLOT_MEMORY_FLOOR_PERCENT": "0"}


def listing(directory):
    return subprocess.check_output(["find", directory, "-printf", "%p %U %G %m %s %T@\n"])


def refusal(account, *before, **env):
    result = account.run(*before, *SERVE, **ANY_PORT, **env)
    assert (result.returncode, "Traceback" in result.stderr) == (1, False), result.stderr
    return result.stderr


def test_from_the_first_command_to_the_removal_of_the_data(account):
    data = account.home / ".local/share/sandlot"
    try:
        [example] = blocks("guides/rootless.md", "sh")
        assert account.out("bash", "-ec", example, **ANY_PORT).endswith("\n42\n")
    finally:
        account.out("scripts/sandlot", "shutdown", "--stop-sandboxes")
    assert host.leaked_resources(data) == {}

    before = listing(data)
    as_root = subprocess.run(SERVE, env=environment(data_dir=data), capture_output=True, text=True)
    assert "runs as the account" in as_root.stderr
    account.grant((FIRST_SUBORDINATE + 100_000, 65536))
    old = f"{FIRST_SUBORDINATE}-{FIRST_SUBORDINATE + 65535}"
    assert f"sudo usermod --add-subuids {old} --add-subgids {old} {NAME}" in refusal(account)
    assert listing(data) == before

    account.grant((FIRST_SUBORDINATE + 100_000, 65536), (FIRST_SUBORDINATE, 65536))
    assert account.run("rm", "-rf", data / "local/images").returncode
    account.out("scripts/sandlot", "unshare", "--", "rm", "-rf", data)
    assert not data.exists()


def test_data_directory_of_root_is_refused(account):
    (local := account.home / "data/local").mkdir(0o700, parents=True)
    id_maps.ensure_record(local)
    before = listing(local.parent)
    assert "a server that runs as root" in refusal(account, SANDLOT_DATA_DIR=str(local.parent))
    assert listing(local.parent) == before


@pytest.mark.parametrize(
    "ranges", [[], [(FIRST_SUBORDINATE, 1000)], [(1000, 65536)]], ids=["none", "few", "own"]
)
def test_want_of_subordinate_ids_comes_with_the_command(account, ranges):
    account.grant(*ranges)
    assert "Run: sudo usermod --add-subuids " in refusal(account)
    doctor = account.run("scripts/sandlot", "doctor", "--json")
    (failed,) = [it for it in json.loads(doctor.stdout) if it["required"] and not it["ok"]]
    assert (doctor.returncode, failed["fix"].endswith(NAME)) == (1, True)


def test_helpers_that_are_missing_or_powerless_are_named(account):
    assert "NoNewPrivileges" in refusal(account, "setpriv", "--no-new-privs")
    assert "newuidmap is not installed" in refusal(account, "env", "PATH=/nowhere")


def test_namespaces_that_are_switched_off_come_with_the_command(account):
    """The switch is that of a namespace made for this, which has the host's ids."""
    off = 'echo 0 > /proc/sys/user/max_user_namespaces && exec "$@"'
    with subprocess.Popen(
        ["unshare", "--user", "sh", "-c", "echo; read end"], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as holder:
        holder.stdout.readline()
        for kind in "uid", "gid":
            with open(f"/proc/{holder.pid}/{kind}_map", "w") as file:
                file.write("0 0 4294967295")
        account.wrapper[:0] = "nsenter", "--user", f"--target={holder.pid}", "sh", "-c", off, "sh"
        assert "echo user.max_user_namespaces=65536 | sudo tee" in refusal(account)


def test_setting_makes_a_watched_limit_a_refusal(account):
    said = refusal(account, SANDLOT_REQUIRE_KERNEL_LIMITS="disk_gb")
    assert "disk_gb: not enforced by the kernel, as require_kernel_limits demands" in said
