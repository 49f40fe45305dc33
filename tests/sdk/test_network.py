import httpx
import pytest

import sandlot
from sandlot import Sandbox

# A server that replies and half-closes first, and then counts the bytes it receives.
COUNTER = """
import socket
server = socket.create_server(("127.0.0.1", 7000))
print("up", flush=True)
peer = server.accept()[0]
peer.sendall(b"hello")
peer.shutdown(socket.SHUT_WR)
print(len(peer.makefile("rb").read()))
"""


def serve(box, *argv):
    command = box.commands.start(["python3", "-u", *argv])
    with command.output() as output:
        next(output)
    return command


def test_a_tunnel_delivers_after_the_program_half_closes(box):
    counter = serve(box, "-c", COUNTER)
    with box.ports.connect(7000) as tunnel:
        assert b"".join(tunnel) == b"hello"
        tunnel.send(bytes(3 << 20), close=True)
    assert counter.wait().stdout.split() == ["up", str(3 << 20)]


def test_a_tunnel_to_a_closed_port_raises(box):
    with pytest.raises(sandlot.ServerError) as caught, box.ports.connect(7000):
        pass
    assert caught.value.code == "port_closed"


def test_previews(client):
    box = Sandbox.create(client=client, previews={"ports": [8000]})
    serve(box, "-m", "http.server", "8000", "--bind", "127.0.0.1")
    with httpx.Client(trust_env=False, verify=False) as visitor:
        url = box.ports.preview(8000, ttl_seconds=60).url
        assert visitor.get(url).status_code == 200
        box.ports.revoke()
        assert visitor.get(url).status_code == 401
        assert box.ports.update(public=True).ports == box.info.previews.ports
        assert box.ports.preview(8000).token is None


def test_policies(client):
    policy = client.policies.set("sdk-test", default="deny", allow=["example.com"], label="Test")
    assert policy in client.policies.list()
    box = Sandbox.create(client=client, policy="sdk-test", network={"deny": ["example.org"]})
    client.policies.delete("sdk-test")
    assert (box.info.network.allow, box.network.get().deny) == (["example.com"], ["example.org"])
    changed = box.network.set(headers={"example.com": {"X-Key": "secret"}})
    assert (changed.deny, [list(names) for names in changed.headers.values()]) == ([], [["X-Key"]])
