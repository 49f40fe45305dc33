"""A server with Debian 13's runc, runsc, skopeo and umoci. tests/contract has the first two as backends."""

import os

import pytest

from tests.gvisor import counter
from tests.support import debian13
from tests.support.client import Box, ok
from tests.support.registry import OciImage, busybox, running_registry
from tests.support.server import running_server

pytestmark = [pytest.mark.slow, pytest.mark.root]


@pytest.fixture(scope="module")
def programs():
    return debian13.runtimes()


@pytest.fixture(scope="module")
def registry(net, programs):
    with running_registry():  # which installs it, while a package index can be reached
        pass
    with net.machine.entered(), running_registry() as registry:
        yield registry


@pytest.fixture(scope="module")
def server(net, programs, registry):
    wrapper = net.wrapper(PATH=f"{programs}:{os.environ['PATH']}")
    with running_server(wrapper, registries_insecure=registry.address) as server:
        ok(server.client().post("/v1/templates", json={"name": "gvisor", "runtime": "runsc", "wait": True}))
        yield server


def test_an_image_is_pulled_and_run(api, registry, site):
    box = api.create(image=registry.push("small:1", OciImage(busybox(), Env=["PATH=/bin", "KEPT=yes"])))
    assert box.out("echo $KEPT; readlink /bin/sh") == "yes\nbusybox\n"
    box.out(f"wget -qO- http://{site.name}/")


def test_names_resolve_after_wakes_and_forks(api, site):
    box = api.create(template="gvisor")
    # A saved socket that is bound to the address which the sandbox is about to lose.
    held = f"""
(probe := socket.socket(type=socket.SOCK_DGRAM)).connect(("{site.address}", 53))
(held := socket.socket(type=socket.SOCK_DGRAM)).bind((probe.getsockname()[0], 0))
held.connect(probe.getpeername())
"""
    secret = counter.start(box, held)
    box.do("hibernate")
    box.do("resume")
    forks = [Box(api, each) for each in box.do("forks", count=2)]
    for each in Box(api, forks[1].do("fork", memory=True)), *forks, box:
        assert counter.query(each) == (secret, 2)
        each.out(f"curl -fsS https://{site.name}/")


def test_links_and_sockets_are_listed_and_copied_without_an_error(api):
    result = api.create(template="gvisor").exec(
        "ln -s absent link; python3 -c 'import socket; socket.socket(socket.AF_UNIX).bind(\"socket\")'; "
        "ls -l /bin . && cp -a link copy && readlink copy"
    )
    assert (result["stderr"], result["stdout"].endswith("\nabsent\n")) == ("", True)
