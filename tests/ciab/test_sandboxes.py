import json
import re
import socket
import subprocess
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from uuid import UUID

import pytest

from tests.ciab.client import Sandbox, expect_error, frames, of_type
from tests.provisioning.git_host import GitHost
from tests.sandboxd.client import visit
from tests.support.client import ok
from tests.support.server import environment
from tests.support.waiting import until

GATE = "echo waiting; until [ -e /gate/open ]; do sleep 0.02; done"
INVALID = 400, "config_validation_error"


@pytest.mark.parametrize("alone", [False, True])
def test_sandbox_lifecycle(server, api, client_for, alone):
    url = server.urls["ciab"] if alone else f"{server.url}/ciab"
    ciab = client_for(api.key, url)
    assert [ok(server.client(None).get(url + path)) for path in ("/health", "/ready")] == [
        *({"status": "healthy"}, {"status": "ready"})
    ]
    response = ciab.post_create(name="life", image=None)
    box = Sandbox(ciab, ok(response))
    assert (response.status_code, str(UUID(box.id))) == (202, box.id)
    assert box.created == {
        "id": box.id,
        "state": "pending",
        "name": "life",
        "agent_provider": "claude-code",
        "sandbox_id": box.id,
        "status": "provisioning",
    }
    info = box.wait_for_state("running")
    assert (info["persistence"], info["endpoint_url"], info["spec"]["name"]) == ("ephemeral", None, "life")
    assert datetime.fromisoformat(info["created_at"]) <= datetime.fromisoformat(info["updated_at"])
    assert info["resource_stats"]["memory_limit_mb"] == 2048
    assert box.out("whoami; pwd; echo kept > file; sleep 600 >/dev/null 2>&1 &") == "root\n/workspace\n"

    for action, state in ("pause", "paused"), ("resume", "running"), ("pause", "paused"), ("stop", "stopped"):
        assert box.do(action) == {"status": state} == {"status": box.info()["state"]}
        if state == "running":
            assert box.out("pgrep -c sleep") == "1\n"
        else:
            expect_error(box.post("/exec", json={"command": ["true"]}), 409, "sandbox_invalid_state")
    expect_error(box.post("/pause"), 409, "sandbox_invalid_state")
    expect_error(box.post("/exec/stream", json={"command": ["true"]}), 409, "sandbox_invalid_state")
    assert (ok(box.get("/stats"))["memory_used_mb"], ok(box.get("/logs"))) == (0, {"logs": []})
    assert box.do("start") == {"status": "running"}
    assert box.out("cat file") == "kept\n"
    assert box.do("stop") == {"status": "stopped"}
    assert box.delete().status_code == 204
    expect_error(box.get(), 404, "sandbox_not_found")


def test_names_are_any_text_and_the_list_is_filtered(tenant):
    a = tenant.create(name="twin", labels={"team": "x", "env": "a=b"})
    b = tenant.create(name="twin", agent_provider="codex", labels={"team": "x"}, persistence="persistent")
    c = tenant.create(name="My Box ✓")
    c.do("pause")
    rows = ok(tenant.get("/sandboxes"))
    assert [(it["name"], it["state"], it["persistence"], it["agent_provider"]) for it in rows] == [
        ("My Box ✓", "paused", "ephemeral", "claude-code"),
        ("twin", "running", "persistent", "codex"),
        ("twin", "running", "ephemeral", "claude-code"),
    ]
    for query, boxes in [
        ({"state": "paused"}, [c]),
        ({"state": "pausing"}, []),
        ({"provider": "codex"}, [b]),
        ({"labels": "team=x"}, [b, a]),
        ({"labels": "team=x,env=a=b", "state": "running"}, [a]),
    ]:
        assert [row["id"] for row in ok(tenant.get("/sandboxes", params=query))] == [it.id for it in boxes]
    for query in {"state": "asleep"}, {"labels": "team"}, {"limit": 1}:
        expect_error(tenant.get("/sandboxes", params=query), *INVALID)
    expect_error(tenant.post_create(persistence="persistent"), 429, "rate_limited")


def test_sandboxes_cross_between_apis(api, ciab, box):
    native = ok(api.post(f"/v1/sandboxes/sb-{box.id}/pause"))
    assert (native["template"], native["deadline"], native["auto_stop_minutes"]) == ("base", None, 0)
    assert box.info()["state"] == "paused"
    other = Sandbox(ciab, {"id": api.create(env={"KEY": "hush"}).id.removeprefix("sb-")})
    assert other.id in [row["id"] for row in ok(ciab.get("/sandboxes"))]
    assert (other.info()["spec"]["env_vars"], other.out("echo $KEY")) == ({"KEY": "***"}, "hush\n")
    assert other.session().info()["state"] == "active"
    other.do("pause")
    ok(other.delete())
    assert api.get(f"/v1/sandboxes/sb-{other.id}").status_code == 404


def test_spec_is_the_request_without_its_secrets(api, ciab):
    server = {"name": "db", "command": "db", "args": ["--key=hush-1"], "env": {"KEY": "hush-2"}}
    config = {"provider": "claude-code", "model": "m", "max_tokens": None, "mcp_servers": [server]}
    box = ciab.create(
        env_vars={"TOKEN": "hush-3"}, provisioning_scripts=[": hush-4"], agent_config=config, timeout_secs=300
    )
    spec = box.info()["spec"]
    assert (spec["env_vars"], spec["timeout_secs"], spec["agent_config"]["model"]) == (
        {"TOKEN": "***"},
        300,
        "m",
    )
    shown = [box.get(), ciab.get("/sandboxes"), api.get(f"/v1/sandboxes/{box.id}")]
    assert "hush" not in "".join(each.text for each in shown) + str(box.events("provisioning_complete"))
    assert box.out("echo $TOKEN") == "hush-3\n"


@pytest.mark.root
def test_limits_hold_and_stats_show_them(ciab):
    box = ciab.create(
        resource_limits={"cpu_cores": 0.5, "memory_mb": 128, "disk_mb": 64, "max_processes": 20}
    )
    assert box.exec("head -c 100M /dev/zero > big")["exit_code"] == 1
    assert box.exec("python3 -c 'b\"x\" * 2**28'")["exit_code"] == 137
    assert box.exec("for n in $(seq 40); do sleep 0.5 & done")["exit_code"] != 0
    stats = ok(box.get("/stats"))
    assert 0 <= (cpu := stats.pop("cpu_usage_percent")) <= 100
    assert (type(cpu), {type(value) for value in stats.values()}) == (float, {int})
    assert (stats.pop("memory_limit_mb"), stats.pop("disk_limit_mb")) == (128, 64)
    assert 32 < stats.pop("disk_used_mb") <= 64
    assert set(stats) == {"memory_used_mb", "network_rx_bytes", "network_tx_bytes"}


def test_provisioning_goes_on_in_the_background_and_is_replayed(net, ciab):
    git = GitHost(net, "git.test", "x-access-token", "made-up-token")
    git.commit("private/app", {"a": "one"})
    git.commit("private/app", {"a": "two"})
    token = ciab.credential("git", credential_type="git_token", value="made-up-token")
    repository = {"url": f"{git.url}/private/app", "credential_id": token}
    (gate := net.directory / "shared/gate").mkdir()
    box = ciab.begin(
        git_repos=[repository, repository | {"branch": "main", "dest_path": "/srv/x", "depth": 1}],
        credentials=[token],
        volumes=[{"source": str(gate), "dest": "/gate", "read_only": True}],
        provisioning_scripts=[GATE, "echo $0 $PWD; cat app/a"],
    )
    early = box.events("provisioning_step", 6)
    assert [row["id"] for row in ok(ciab.get("/sandboxes?state=pending"))] == [box.id]
    expect_error(box.post("/exec", json={"command": ["true"]}), 409, "sandbox_invalid_state")
    (gate / "open").touch()
    events = box.events("provisioning_complete")
    assert events[:6] == early
    assert [data["step"] for data in of_type(events, "provisioning_step")] == [
        *("validate", "create_sandbox", "inject_credentials"),
        *("clone_repositories", "clone_repositories", "run_scripts", "run_scripts"),
    ]
    assert (events[-1]["sandbox_id"], events[-1]["session_id"]) == (box.id, None)
    assert events[-1]["data"] == {"sandbox_id": box.id}
    for index, event in enumerate(events[:-1], 1):
        assert box.events("provisioning_complete", last_event_id=event["id"]) == events[index:]
    expect_error(box.get("/stream?last_event_id=x"), *INVALID)
    assert box.out("git -C /srv/x rev-list --count HEAD; touch /gate/x || echo fixed") == "1\nfixed\n"
    assert ok(box.get("/logs?tail=2")) == {"logs": ["/bin/sh /workspace", "two"]}


@pytest.mark.parametrize(
    ("script", "said"), [("echo broken; exit 3", "exit code 3"), ("sleep 600", "ran out of time")]
)
def test_failed_provisioning_says_why(ciab, script, said):
    box = ciab.begin(provisioning_scripts=[script], timeout_secs=1 if "sleep" in script else None)
    failure = box.events("provisioning_failed")[-1]["data"]
    assert (failure["step"], box.info()["state"]) == ("run_scripts", "failed")
    assert said in failure["error"]


def test_image_that_cannot_be_pulled_fails_in_the_background(ciab):
    box = ciab.begin(image="nowhere.test/app:1")
    assert "nowhere.test" in box.events("provisioning_failed")[-1]["data"]["error"]
    assert box.info()["spec"]["image"] == "nowhere.test/app:1"
    assert ok(box.get("/stats"))["disk_used_mb"] == 0


def test_stream_follows_states_until_the_delete(box):
    with box.stream("GET", "/stream") as response:
        box.do("pause")
        box.do("stop")
        ok(box.delete())
        events = [json.loads(frame["data"]) for frame in frames(response)]
    states = ["pending", "running", "paused", "stopped", "terminated"]
    assert of_type(events, "sandbox_state_changed") == [{"from": a, "to": b} for a, b in pairwise(states)]


@pytest.mark.slow
def test_quiet_stream_is_kept_alive(box):
    with box.stream("GET", "/stream") as response:
        assert ": keepalive" in response.iter_lines()


def test_logs_have_a_default_tail_and_can_be_followed(ciab):
    box = ciab.create(provisioning_scripts=["seq 150"])
    assert ok(box.get("/logs?follow=false")) == {"logs": [str(number) for number in range(51, 151)]}
    with box.stream("GET", "/logs?follow=true&tail=1") as response:
        lines = frames(response)
        assert next(lines) == {"data": "150"}
        native = ciab.base_url.copy_with(path=f"/v1/sandboxes/{box.id}/commands")
        ok(ciab.post(native, json={"command": "printf 'a\\revent: forged\\n'"}))
        assert next(lines) == {"data": "a\nevent: forged"}


def test_network_is_enforced(net, ciab):
    net.web("allowed.test"), net.web("other.test")
    reach = "for h in allowed other inner; do curl -sfm 20 -o /dev/null $h.test && echo $h; done; :"
    resolver = net.add()
    net.name_server(resolver, {"inner.test": net.records["other.test"]})
    for network, reached in [
        ({"enabled": True, "allowed_hosts": [], "dns_servers": []}, "allowed other"),
        ({"enabled": True, "allowed_hosts": ["allowed.test"]}, "allowed"),
        ({"enabled": False, "allowed_hosts": ["allowed.test"]}, ""),
        ({"dns_servers": [resolver]}, "inner"),
    ]:
        assert ciab.create(network=network).out(reach).split() == reached.split()


def test_volume_survives_its_sandbox(api, ciab):
    ok(api.post("/v1/volumes", json={"name": "ciab-data", "size_gb": 0.05}))
    volumes = [{"source": "ciab-data", "dest": "/data"}]
    box = ciab.create(volumes=volumes)
    box.out("echo kept > /data/file")
    ok(box.delete())
    assert ciab.create(volumes=volumes).out("cat /data/file") == "kept\n"


def test_with_no_ports_the_endpoint_is_the_port_that_listens(ciab):
    box = ciab.create()
    assert box.info()["endpoint_url"] is None
    box.out("python3 -m http.server 8123 >/dev/null 2>&1 &")
    assert "Directory listing" in visit(until(lambda: box.info()["endpoint_url"])).text


def test_port_is_published_or_the_sandbox_fails(ciab):
    ports = [{"host_port": 21001, "container_port": 8000, "protocol": "tcp"}]
    box = ciab.create(ports=ports)
    box.out("python3 -m http.server >/dev/null 2>&1 &")
    until(lambda: box.exec("curl -s localhost:8000")["exit_code"] == 0)
    with socket.create_connection(("127.0.0.1", 21001), 60) as connection:
        connection.sendall(b"GET / HTTP/1.0\r\n\r\n")
        assert connection.recv(12) == b"HTTP/1.0 200"
    assert "Directory listing" in visit(box.info()["endpoint_url"]).text
    second = ciab.begin(ports=ports)
    assert "21001 is taken" in second.events("provisioning_failed")[-1]["data"]["error"]
    assert second.info()["state"] == "failed"


@pytest.mark.parametrize(
    ("body", "error", "said"),
    [
        ({"agent_provider": None}, INVALID, "agent_provider is required"),
        ({"agent_provider": "claude"}, (404, "agent_provider_not_found"), "claude-code"),
        ({"credentials": [str(UUID(int=1))]}, (404, "credential_not_found"), "credentials"),
        ({"resource_limits": {"cpu_cores": 0}}, INVALID, "resource_limits.cpu_cores"),
        ({"persistence": "forever"}, INVALID, "persistence"),
        ({"env_var": {}}, INVALID, "env_vars"),
        ({"network": {"allowed_hosts": ["http://x/"]}}, INVALID, "network.allowed_hosts"),
        ({"volumes": [{"source": "/etc", "dest": "/data"}]}, (403, "forbidden"), "host_directories"),
        ({"volumes": [{"source": "none", "dest": "/data"}]}, (404, "volume_not_found"), "volume"),
        ({"ports": [{"host_port": 80, "container_port": 80}]}, INVALID, "21000 to 21009"),
        ({"ports": [{"host_port": 21000, "container_port": 53, "protocol": "udp"}]}, INVALID, "protocol"),
        ({"git_repos": [{"url": "https://me:hush@git.test/a"}]}, INVALID, "git_repos.0"),
        ({"git_repos": [{"url": "https://git.test/a", "strategy": "worktree"}]}, INVALID, "strategy"),
        ({"agent_config": {"temperature": 0}}, INVALID, "temperature is not supported"),
        ({"agent_config": {"extra": {"a": 1}}}, INVALID, "extra is not supported"),
        ({"agent_provider": "codex", "agent_config": {"denied_tools": ["a"]}}, INVALID, "denied_tools"),
        ({"local_mounts": [{"source": "/"}]}, INVALID, "local_mounts is not supported"),
        ({"runtime_backend": "docker"}, INVALID, "runtime_backend is not supported"),
    ],
)
def test_unsupported_options_are_refused(ciab, body, error, said):
    before = len(ok(ciab.get("/sandboxes")))
    assert said in expect_error(ciab.post_create(**body), *error)
    assert len(ok(ciab.get("/sandboxes"))) == before


def test_unsupported_route_returns_a_clear_error(ciab):
    assert "leaves out" in expect_error(ciab.get("/workspaces"), 404, "not_found")


def test_example_in_the_docs_runs(server, api):
    page = (Path(__file__).parents[2] / "docs/reference/apis/ciab.md").read_text()
    example = re.search("```sh\n(.*?)```", page, re.DOTALL)[1]
    env = environment(url=server.url, api_key=api.key) | {"no_proxy": "*"}
    result = subprocess.run(["bash", "-ec", example], env=env, capture_output=True, text=True, check=True)
    assert '"stdout":"42\\n"' in result.stdout
    assert api.get("/v1/sandboxes/demo").status_code == 404
