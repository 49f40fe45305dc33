"""Input past each limit that the docs state is refused, at little cost to the server.

The caps count the server's CPU time, which load does not change, and are several times what it needs.
"""

import bz2
import gzip
import io
import json
import os
import re
import socket
import tarfile
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from tests.support.client import expect_error, ok
from tests.support.fake_internet import Namespace
from tests.support.server import running_server

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]

KIB, MIB = 1 << 10, 1 << 20
BOX, ALL = "/v1/sandboxes/box", "/v1/sandboxes"
HOST = "https://host.invalid/a"


@pytest.fixture(scope="module")
def tenant(server):
    namespace = Namespace()
    settings = {"wrapper": namespace.wrapper, "max_image_gb": "32MiB"}
    with namespace.entered(), running_server(**settings) as own:
        client = own.client(own.client().new_key())
        client.create(name="box", memory_mb=128, disk_gb=0.0625)
        ok(client.post("/v1/volumes", json={"name": "data", "size_gb": 0.0625}))
        client.process = Path(f"/proc/{own.process.pid}")
        yield client
    os.close(namespace.fd)


@contextmanager
def cheaply(client, seconds=2, memory=160 * MIB):
    def cpu():
        times = (client.process / "stat").read_text().rpartition(")")[2].split()[11:13]
        return sum(map(int, times)) / os.sysconf("SC_CLK_TCK")

    def peak():
        return int(re.search(r"VmHWM:\s*(\d+)", (client.process / "status").read_text())[1]) * KIB

    (client.process / "clear_refs").write_text("5")  # starts the peak anew
    used, held = cpu(), peak()
    yield
    assert cpu() - used < seconds and peak() - held < memory


def test_parsers_stay_within_cpu_and_memory_limits(program):
    done = program("costly")
    outcomes = json.loads(done.stdout)
    assert len(outcomes) > 50 and {name: why for name, why in outcomes.items() if why} == {}, done.stderr


def numbered(count, value="a"):
    return {f"n{n}": value for n in range(count)}


PAST = {
    "a body": (ALL, lambda: {"name": "a" * MIB}),
    "depth": (ALL, lambda: b"[" * (MIB - 1)),
    "values": (ALL, lambda: {"main": [""] * 100_001}),
    "many wrong values": (ALL, lambda: {"main": [0] * 99_000}),
    "many unknown fields": ("/v1/templates", lambda: {"name": "a", "steps": [{"rnu": 1}] * 75_000}),
    "a long number": (ALL, lambda: b'{"cpu": %b}' % (b"9" * (MIB - 20))),
    "a long unknown field": (ALL, lambda: {"memory" * 170_000: 1}),
    "an argument": (f"{BOX}/exec", lambda: {"command": "a" * 128 * KIB}),
    "arguments": (f"{BOX}/exec", lambda: {"argv": ["a" * 100 * KIB] * 3}),
    "an argument of many megabytes": (f"{BOX}/exec", lambda: {"command": "a" * 20 * MIB}),
    "a user of many megabytes": (f"{BOX}/exec", lambda: {"command": "a", "user": "a" * 20 * MIB}),
    "strings in a large body": (f"{BOX}/exec", lambda: b'""' * 10 * MIB),
    "brackets in a large body": (f"{BOX}/exec", lambda: b"[]" * 10 * MIB),
    "env": (ALL, lambda: {"env": numbered(60_000)}),
    "labels": (ALL, lambda: {"labels": numbered(65)}),
    "a label": (ALL, lambda: {"labels": {"a": "a" * 1025}}),
    "an external id": (ALL, lambda: {"external": {"user_id": "a" * 257}}),
    "a template's name": (ALL, lambda: {"template": "base" * 250_000}),
    "an image's name": (ALL, lambda: {"image": "a-" * 500_000 + "!"}),
    "rules": (ALL, lambda: {"network": {"deny": ["host.invalid"] * 513}}),
    "a rule": (ALL, lambda: {"network": {"deny": ["a." * 500_000]}}),
    "name servers": (ALL, lambda: {"network": {"dns": [f"192.0.2.{n}" for n in range(5)]}}),
    "ports": (ALL, lambda: {"previews": {"ports": list(range(1, 60_000))}}),
    "mounts": (ALL, lambda: {"mounts": [{"volume": "data", "path": f"/m{n}"} for n in range(20_000)]}),
    "repositories": (ALL, lambda: {"repositories": [{"url": f"{HOST}{n}"} for n in range(20_000)]}),
    "scripts": (ALL, lambda: {"scripts": [{"command": "true"}] * 65}),
    "credentials": (ALL, lambda: {"credential_catalog": list(numbered(90_000))}),
    "a secret": ("/v1/credentials", lambda: {"name": "a", "variable": "A", "value": "a" * (64 * KIB + 1)}),
    "code": (f"{BOX}/run-code", lambda: {"code": "a" * (16 * MIB + 1)}),
    "a prompt": (f"{BOX}/tasks", lambda: {"prompt": "a" * (512 * KIB + 1)}),
    "a tool": (f"{BOX}/tasks", lambda: {"prompt": "a", "allowed_tools": ["a(" * 500_000]}),
    "a snapshot's name": (f"{BOX}/snapshots", lambda: {"name": "a" * 129}),
    "attempts": ("/v1/webhooks", lambda: {"url": HOST, "max_attempts": 1001}),
    "a run's timeout": ("/v1/one-shot-runs", lambda: {"command": "a", "timeout_seconds": 31 * 86400}),
    "a volume": ("/v1/volumes", lambda: {"size_gb": 101}),
    "steps": ("/v1/templates", lambda: {"name": "a", "steps": [{"run": "a"}] * 70_000}),
    "a Dockerfile": (
        "/v1/templates",
        lambda: {"name": "a", "dockerfile": "FROM base\n" + "RUN a\n" * 140_000},
    ),
}


@pytest.mark.parametrize("what", PAST)
def test_a_body_past_a_limit(tenant, what):
    path, make = PAST[what]
    body = body if isinstance(body := make(), bytes) else json.dumps(body, separators=(",", ":")).encode()
    with cheaply(tenant):
        answer = tenant.post(path, content=body)
    assert len(answer.content) < 4 * KIB
    assert answer.status_code in (400, 413), answer.text
    assert (answer.json()["code"] == "unknown_field") == ("unknown" in what), answer.text


def status_of(client, head):
    """The response's status, or None if the server disconnects first."""
    with socket.create_connection((client.base_url.host, client.base_url.port), timeout=60) as connection:
        with suppress(ConnectionError):
            connection.sendall(head + b"\r\n\r\n")
        with suppress(ConnectionError):
            return int(connection.recv(12)[9:] or 0) or None


@pytest.mark.parametrize("size", [65 * KIB, 32 * MIB])
@pytest.mark.parametrize("piece", [b"a", b"\r\na: b"])
def test_headers_past_the_limit(tenant, piece, size):
    start = b"GET /healthz HTTP/1.1\r\nHost: a\r\nA: "
    assert status_of(tenant, start + piece * (63 * KIB // len(piece))) == 200
    with cheaply(tenant):
        assert status_of(tenant, start + piece * (size // len(piece))) in (400, None)


@pytest.mark.parametrize(("route", "size"), [("exec", 96 * MIB), ("files/import", 1025 * MIB)])
def test_a_length_past_the_limit_is_refused_before_its_body(tenant, route, size):
    head = f"POST {BOX}/{route} HTTP/1.1\r\nX-API-Key: {tenant.key}\r\nContent-Length: {size + 1}"
    assert status_of(tenant, head.encode()) == 413


def expanding(compress, kind=tarfile.REGTYPE):
    """A tar that holds 4 GiB of zeros."""
    member = tarfile.TarInfo("zeros")
    member.size, member.type = 4 << 30, kind
    return compress(member.tobuf(tarfile.GNU_FORMAT) + bytes(MIB)) + compress(bytes(8 * MIB)) * 513


@pytest.mark.parametrize("path", ["/v1/build-contexts/a", "/v1/images/a"])
def test_decompression_bomb_in_an_upload(tenant, path):
    body = expanding(gzip.compress)
    with cheaply(tenant):
        assert tenant.put(path, content=body).json()["code"] == "image_too_large"


def test_decompression_bomb_in_an_import_affects_only_its_sandbox(tenant):
    for kind in tarfile.REGTYPE, tarfile.XHDTYPE:
        for compress in gzip.compress, bz2.compress:
            body = expanding(compress, kind)
            with cheaply(tenant):
                code = tenant.post(f"{BOX}/files/import", content=body).json()["code"]
            assert code in ("disk_full", "out_of_memory", "bad_archive")
    assert ok(tenant.post(f"{BOX}/exec", json={"command": "ls -A"}))["stdout"] == ""


@pytest.mark.parametrize(
    "odd", [{"path": "a\0b"}, {"mtime": "1e99"}, {"mtime": "nan"}, {"GNU.sparse.map": "x"}]
)
def test_an_import_with_an_impossible_header(tenant, odd):
    with io.BytesIO() as file:
        with tarfile.open(fileobj=file, mode="w") as archive:
            member = tarfile.TarInfo("a")
            member.pax_headers = odd
            archive.addfile(member)
        expect_error(tenant.post(f"{BOX}/files/import", content=file.getvalue()), 400, "bad_archive")


def test_variables_that_grow_in_a_build(tenant):
    many = " ".join(f"B{n}=$A$A" for n in range(5000))
    body = {"name": "grown", "wait": True, "dockerfile": f"FROM base\nENV A={'a' * 60_000}\nENV {many}"}
    with cheaply(tenant):
        assert "128 KiB" in tenant.post("/v1/templates", json=body).text
