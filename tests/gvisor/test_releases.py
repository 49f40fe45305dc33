"""Compatibility across releases of gVisor and of Sandlot."""

import itertools
import os
import shutil
import subprocess
import sys
from ipaddress import IPv4Address
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sandlot.backends.local.gvisor import addresses, runsc
from sandlot.gateway.protocol import GATEWAY_ADDRESS, VETH_NETWORK
from tests.gvisor import counter
from tests.support import debian13, host
from tests.support.client import Box
from tests.support.server import Server

RELEASE = "74e7dd5"


def shared_bits(one, other):
    return f"{int(one) ^ int(other):032b}1".index("1")


@given(st.lists(st.integers(2, 200) | st.integers(2, VETH_NETWORK.num_addresses - 2), max_size=4))
def test_no_former_address_is_nearer_to_the_gateway_than_a_preferred_one(numbers):
    former = [VETH_NETWORK[number] for number in numbers]
    found = list(itertools.islice(addresses.preferred_addresses(former), 20))
    assert found and len(set(found)) == len(found)
    for address in found:
        assert GATEWAY_ADDRESS < address < VETH_NETWORK.broadcast_address
        assert all(shared_bits(address, GATEWAY_ADDRESS) >= shared_bits(it, GATEWAY_ADDRESS) for it in former)


def test_wakes_do_not_use_up_the_addresses():
    former: list[IPv4Address] = []
    for _ in range(40):
        former.append(next(addresses.preferred_addresses(former)))
    assert {shared_bits(it, GATEWAY_ADDRESS) for it in former} == {VETH_NETWORK.prefixlen}
    assert len(set(former)) == 40


def test_sidecars_are_pinned_with_the_program_that_a_link_leads_to(tmp_path):
    (sidecars := tmp_path / "release/gvisor-bin").mkdir(parents=True)
    (tmp_path / "release/runsc").write_text("runsc")
    (link := tmp_path / "runsc").symlink_to("release/runsc")
    builds = [runsc.pin_binary(str(link), tmp_path / "kits")]
    for content in "first", "upgraded":
        (sidecars / "gvisor_sentry").write_text(content)
        builds.append(runsc.pin_binary(str(link), tmp_path / "kits"))
    kept = [[it.read_text() for it in build.glob("gvisor-bin/*")] for build in builds]
    assert kept == [[], ["first"], ["upgraded"]]


@pytest.mark.slow
@pytest.mark.root
def test_the_sandboxs_root_can_run_a_sidecar(start_server, tmp_path):
    """Debian has no gVisor release with sidecars, so a script starts one the way such a release does."""
    (tmp_path / "gvisor-bin").mkdir()
    shutil.copy(shutil.which("echo"), tmp_path / "gvisor-bin/gvisor_sentry")
    (program := tmp_path / "runsc").write_text(
        '#!/bin/sh\ncase "$*" in *--detach*)\n'
        '  setpriv --reuid=1900000000 --regid=1900000000 --clear-groups env "$GVISOR_SIDECAR_BINARIES_DIR/'
        f'gvisor_sentry" ran > {tmp_path}/said\nesac\nexec {shutil.which("runsc")} "$@"\n'
    )
    program.chmod(0o755)
    assert "gVisor" in start_server(runtime=program).client().create().out("dmesg")
    assert (tmp_path / "said").read_text() == "ran\n"


@pytest.mark.slow
@pytest.mark.root
@pytest.mark.timeout(900)  # the release may need a `base` of its own
@pytest.mark.parametrize("debian", [12, 13])
def test_memory_that_the_release_saved_wakes_with_its_network(net, site, tmp_path, debian):
    sources = subprocess.check_output(["git", "archive", RELEASE, "src"], cwd=Path(__file__).parents[2])
    subprocess.run(["tar", "-x"], input=sources, cwd=tmp_path, check=True)
    path = {"PYTHONPATH": str(tmp_path / "src")}
    subprocess.run([sys.executable, "-m", "sandlot.backends.local.cache"], env=os.environ | path, check=True)
    runtime = debian13.runtimes() / "runsc" if debian == 13 else "runsc"
    with host.scratch_dir() as directory, net.machine.entered():
        old = Server(directory, {"runtime": runtime}, net.wrapper(**path))
        new = Server(directory, {"runtime": runtime}, net.wrapper())
        try:
            box = old.start().client().create()
            secret = counter.start(box)
            box.do("hibernate")
            old.close()
            box = Box(new.start().client(), box.created)
            box.do("resume")
            assert counter.query(box) == (secret, 2)
            box.out(f"curl -fsS http://{site.name}/")
        finally:
            new.close()
            old.close()
        assert host.leaked_resources(new.data_dir) == {}
