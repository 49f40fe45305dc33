"""The gateway through crashes and upgrades. Each server here must also leave nothing behind."""

import os
import signal
import subprocess
from pathlib import Path

import pytest

from tests.egress.probes import (
    GreetingHandler,
    OpenConnection,
    curl,
    echoed_request,
    python,
    wait_for_refusal,
)
from tests.support import host
from tests.support.waiting import until

NETWORK = {"default": "deny", "allow": ["site.test", "held.test"], "headers": {"site.test": {"X-Key": "k"}}}


@pytest.fixture(scope="module", autouse=True)
def hosts(net, site, other):
    net.serve(net.add("held.test"), 22, GreetingHandler)


def gateway(server):
    return int((server.data_dir / "local/gateway.pid").read_text())


def keeps_its_policy(box, other):
    assert ["x-key", "k"] in echoed_request(box, "https://site.test/")["headers"]
    assert curl(box, f"http://{other.address}/")[0] == 403


def run_in(agent, *argv):
    """In a sandbox's network, without the server's help."""
    return subprocess.run(["nsenter", f"--net=/proc/{agent}/ns/net", *argv], capture_output=True, text=True)


def agents(server):
    return [
        pid
        for pid in host.processes(server.data_dir)
        if b"agent.main" in Path(f"/proc/{pid}/cmdline").read_bytes()
    ]


def test_connections_and_policy_outlive_the_server(start_server, site, other):
    server = start_server()
    box = server.client().create(network=NETWORK)
    (agent,) = agents(server)
    held, first = OpenConnection(box, "held.test", 22), gateway(server)
    server.kill()
    fetch = "curl", "-sm30", "--noproxy", "*", "-o/dev/null", "-w%{http_code}"
    assert run_in(agent, *fetch, "-HHost: site.test", site.address).stdout == "200"
    assert run_in(agent, *fetch, "-HHost: meanwhile.test", site.address).stdout == "403"
    server.start()
    assert (held.is_open(), gateway(server)) == (True, first)
    wait_for_refusal(box, host="meanwhile.test")
    keeps_its_policy(box, other)


def test_a_gateway_that_dies_or_is_of_another_version_is_replaced(start_server, other):
    server = start_server()
    box = server.client().create(network=NETWORK)
    os.kill(first := gateway(server), signal.SIGKILL)
    late = server.client().create(network=NETWORK)
    for each in box, late:
        keeps_its_policy(each, other)
    assert (second := gateway(server)) != first
    assert "CapPrm:\t0000000000000000" in Path(f"/proc/{second}/status").read_text()

    server.end()
    newer = "import importlib.metadata as m, runpy; m.version = lambda _: '99'"
    server.start(("-c", f"{newer}; runpy.run_module('sandlot.server', run_name='__main__')"))
    assert second not in host.processes(server.data_dir)
    keeps_its_policy(box, other)

    server.kill()
    os.kill(third := gateway(server), signal.SIGKILL)
    until(lambda: third not in host.processes(server.data_dir))
    server.start()  # with no gateway left, so the namespace and the links are made anew
    for each in box, late:
        keeps_its_policy(each, other)


def test_nothing_leaves_without_a_gateway_or_a_policy(start_server, site):
    server = start_server(pool_size=1)
    server.client().create()
    until(
        lambda: (
            len(agents(server)) == 2
            and all("eth0" in run_in(it, "ip", "route").stdout for it in agents(server))
        )
    )
    fetch = "curl", "-sfm30", "--noproxy", "*", site.address
    assert sorted(run_in(agent, *fetch).returncode == 0 for agent in agents(server)) == [False, True]
    server.kill()
    os.kill(pid := gateway(server), signal.SIGKILL)
    until(lambda: pid not in host.processes(server.data_dir))
    before = len(site.requests)
    assert all(run_in(agent, *fetch, "-m1").returncode for agent in agents(server))
    assert len(site.requests) == before


def test_connections_are_capped_and_a_plain_shutdown_leaves_nothing(start_server, site):
    server = start_server(egress_max_connections=3)
    box, neighbour = server.client().create(), server.client().create()
    code = """
held = []
for _ in range(5):
    try: held.append(socket.create_connection(("held.test", 22))); print(held[-1].recv(5).decode())
    except ConnectionError: print("reset")
"""
    for each in box, neighbour:
        assert python(each, code).split() == ["hello"] * 3 + ["reset"] * 2
    wait_for_refusal(box, rule="egress_max_connections: 3")
    until(lambda: curl(box, "http://site.test/")[0] == 200)
    box.do("stop"), neighbour.delete()
    assert server.end() == 0
    assert host.leaked_resources(server.data_dir) == {}
