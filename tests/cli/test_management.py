import json
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.operations.fake_service import running_service
from tests.support.waiting import until


def test_create_takes_units(cli):
    options = "--memory 1GiB --disk 512MiB --cpu 500m --idle 90m --ttl 1h30m --hard-ttl 2d --max-processes 99"
    info = cli.json(
        "create", *options.split(), "--auto-resume", "-u", "root", "-w", "/srv", "--expose", "80,81"
    )
    expected = {
        "memory_mb": 1024,
        "disk_gb": 0.5,
        "cpu": 0.5,
        "auto_stop_minutes": 90,
        "ttl_seconds": 5400,
        "hard_ttl_seconds": 172800,
        "max_processes": 99,
        "auto_resume": True,
        "user": "root",
        "workdir": "/srv",
    }
    assert {name: info[name] for name in expected} == expected
    assert [each["port"] for each in info["previews"]["ports"]] == [80, 81]


def test_the_sandbox_lifecycle(cli, api):
    id = cli.ok("create", "--name", "first", "-l", "a=1", "-l", "b=2", "--external-user", "u1").strip()
    cli.ok("rename", "first", "second")
    assert cli.json("update", "second", "-l", "c=3=", "--unlabel", "a")["labels"] == {"b": "2", "c": "3="}
    said = [cli.ok(step, "second") for step in ("pause", "resume", "stop", "start")]
    assert said == ["second paused\n", "second running\n", "second stopped\n", "second running\n"]
    assert "pauses at" in cli.ok("timeout", id, "1h", "--action", "pause")
    assert "kept awake until" in cli.ok("keepalive", id, "5m")
    assert cli.json("refresh", id)["soft_deadline"]
    assert cli.ok("claim", id, "--external-user", "u2") == "second is for u2\n"
    assert cli.ok("ls", "-q", "--external-user", "u2", "--state", "running") == f"{id}\n"
    assert cli.json("get", id).keys() == api.get(f"/v1/sandboxes/{id}").json().keys()
    assert "2.0 GiB" in cli.ok("metrics", id)
    assert "running=" in cli.ok("usage")
    assert cli.json("rm", id, "--keep-disk")["disk_kept"]
    assert cli.ok("create", "--id", id, "--external-user", "u2") == f"{id}\n"
    assert cli.ok("purge", "--external-user", "u2").startswith("1 purged")
    assert [event["type"] for event in cli.json("events", id, "--limit", 1)] == ["sandbox.purge"]


def test_one_failure_does_not_stop_the_rest(cli, box, api):
    code, out, err = cli("rm", "missing", box.id)
    assert (code, out) == (1, f"{box.created['name']} deleted\n")
    assert err.startswith("sandlot: missing: ") and "sandlot ls" in err
    assert box.id not in api.ids()


def test_control_characters_are_escaped(cli):
    markup, escape = "[bold]:smile:[/nope]", "\u202e\u2028"
    id = cli.ok("create", "-l", f"note={markup}{escape}").strip()
    for shown in cli.ok("ls"), cli.ok("get", id):
        assert f"{markup}\\u202e\\u2028" in shown and id in shown
    assert cli.json("get", id)["labels"] == {"note": markup + escape}
    assert "\\x1b[2J" in cli.fails(1, "rm", "\x1b[2J\n")


def test_keys_and_quotas(cli, monkeypatch):
    key = cli.ok("keys", "create", "cli-tenant", "--scope", "read:sandbox").strip()
    assert cli.json("quotas", "set", "principal", "cli-tenant", "--disk", "512MiB")["disk_gb"] == 0.5
    assert "cli-tenant" in cli.ok("quotas", "ls")
    cli.ok("quotas", "clear", "principal", "cli-tenant")
    assert "cli-tenant" not in cli.ok("quotas", "ls")
    with monkeypatch.context() as tenant:
        tenant.setenv("SANDLOT_API_KEY", key)
        assert cli.json("whoami")["scopes"] == ["read:sandbox"]
        assert "write:sandbox" in cli.fails(1, "create")
    cli.ok(
        "keys",
        "revoke",
        *(each["id"] for each in cli.json("keys", "ls") if each["principal"] == "cli-tenant"),
    )
    monkeypatch.setenv("SANDLOT_API_KEY", key)
    assert "SANDLOT_API_KEY" in cli.fails(1, "ls")


@pytest.mark.slow
def test_events_are_printed_as_they_come(spawn, box):
    process = spawn("events", box.id, "--follow", "--after", 0, "--type", "sandbox.paused", "--json")
    box.do("pause")
    assert json.loads(process.stdout.readline())["state"] == "paused"


def test_new_rules_keep_the_headers(cli):
    Path("secrets").write_text("example.com=X-Key: a=b:c\r\n\r\n")
    cli.ok("policies", "set", "cli-test", "--egress", "deny", "--allow", "example.com")
    assert "cli-test" in cli.ok("policies", "ls")
    id = cli.ok("create", "--policy", "cli-test", "--header", "@secrets").strip()
    cli.ok("policies", "rm", "cli-test")
    assert "X-Key" in cli.ok("network", "get", id)
    changed = cli.json("network", "set", id, "--deny", "example.org")
    assert (changed["deny"], changed["headers"]) == (["example.org"], {"example.com": {"X-Key": None}})
    assert cli.json("network", "set", id, "--clear-headers")["headers"] == {}
    assert "secret" not in cli.fails(2, "create", "--header", "secret")


@pytest.mark.slow
def test_ports(cli, start_server, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    monkeypatch.setenv("SANDLOT_URL", start_server(publish_range=f"{port}-{port}").url)
    id = cli.ok("create").strip()
    assert cli.json("ports", "url", id, 80, "--ttl", "5m")["token"]
    assert cli.json("ports", "set", id, "--public", "--expose", "none")["ports"] == []
    assert cli.json("ports", "set", id, "--expose", "all")["public"]
    assert cli.ok("ports", "publish", id, 80) == f"127.0.0.1:{port}\n"
    assert "0:80" in cli.fails(1, "forward", id, f"{port}:80")
    cli.ok("ports", "unpublish", id, 80)
    assert cli.json("ports", "get", id)["published"] == []


@pytest.mark.parametrize(
    ("line", "code", "said"),
    [
        ("lss", 2, "ls"),
        ("create --memory lots", 2, "2GiB"),
        ("create --label nameless", 2, "NAME=VALUE"),
        ("create --name UPPER", 1, "lowercase"),
        ("create --env-file missing", 1, "cannot read missing"),
        ("create --env NOT_SET_ANYWHERE", 1, "NOT_SET_ANYWHERE"),
        ("purge", 2, "give one of"),
        ("forward box 99999", 2, "not a port"),
        ("serve --config missing", 1, "cannot read missing"),
    ],
)
def test_an_error_is_one_line(cli, line, code, said):
    assert said in cli.fails(code, *line.split())


@pytest.mark.slow
def test_an_unreachable_server(cli, monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("SANDLOT_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
        assert "Check that the server runs" in cli.fails(125, "run", "true")


def test_doctor(cli, monkeypatch):
    assert all(check["ok"] for check in cli.json("doctor") if check["required"])
    monkeypatch.setenv("SANDLOT_RUNTIME", "no-such-runtime")
    code, out, _ = cli("doctor")
    assert code == 1 and "FAILED" in out and "Install no-such-runtime" in out


def test_help_loads_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-Ximporttime", "-m", "sandlot", "--help"], capture_output=True, text=True
    )
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded and "Commands:" in done.stdout
    assert loaded & {"httpx2", "pydantic", "rich", "asyncio", "sandlot.server"} == set()


@pytest.mark.slow
def test_webhooks(cli, start_server, monkeypatch):
    monkeypatch.setenv("SANDLOT_URL", start_server(webhook_allow="127.0.0.1/32").url)
    with running_service() as peer:
        id, secret = cli.ok("webhooks", "create", peer.url, "--type", "external_*").split()
        cli.ok("purge", "--external-user", "someone")
        (delivery,) = until(lambda: cli.json("webhooks", "deliveries", id))
    assert (delivery["event_type"], delivery["http_status"]) == ("external_user.purge", 200)
    assert "external_user.purge" in cli.ok("webhooks", "deliveries", id)
    changed = cli.json("webhooks", "update", id, "--disable", "--name", "off")
    assert (changed["enabled"], changed["types"]) == (False, ["external_*"])
    assert cli.ok("webhooks", "rotate-secret", id).strip() not in ("", secret)
    assert peer.url in cli.ok("webhooks", "ls") and "off" in cli.ok("webhooks", "get", id)
    cli.ok("webhooks", "rm", id)
    assert cli.json("webhooks", "ls") == []
