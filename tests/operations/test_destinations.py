"""Which addresses a tenant's requests may reach. Only the decision is tested: no packet is sent."""

import datetime
import ssl
import subprocess
import sys
from ipaddress import ip_address, ip_network

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from sandlot.outbound import http
from sandlot.outbound.destinations import AddressPolicy
from tests.support.packages import ensure_installed

LOOPBACK = AddressPolicy([ip_network("127.0.0.1")])
PRIVATE = """
    0.0.0.0 127.0.0.1 127.9.9.9 10.0.0.1 172.16.0.1 192.168.1.1 100.64.0.1 169.254.169.254 168.63.129.16
    224.0.0.1 255.255.255.255 :: ::1 fe80::1 fd00::1 ff02::1 ::ffff:127.0.0.1 64:ff9b::a00:1 2002:a00:1::
"""


@pytest.mark.parametrize("address", PRIVATE.split())
def test_non_public_addresses_are_denied(address):
    assert not AddressPolicy().permits(ip_address(address), is_local=False)


@pytest.mark.parametrize("address", ["8.8.8.8", "2606:4700::1", "::ffff:8.8.8.8"])
def test_a_public_address_is_allowed_unless_it_is_the_hosts(address):
    assert AddressPolicy().permits(ip_address(address), is_local=False)
    assert not AddressPolicy().permits(ip_address(address), is_local=True)


def test_the_operator_allows_and_denies_and_deny_wins():
    reach = AddressPolicy([ip_network("10.0.0.0/8")], [ip_network("10.1.0.0/16"), ip_network("8.8.8.8")])
    verdicts = {"10.0.0.1": True, "::ffff:10.0.0.1": True, "192.168.0.1": False}
    verdicts |= {"10.1.0.1": False, "8.8.8.8": False, "::ffff:8.8.8.8": False}
    assert {address: reach.permits(ip_address(address), is_local=False) for address in verdicts} == verdicts


def test_the_hosts_own_public_addresses_are_told_from_its_neighbours():
    """Runs in a network namespace with no external route."""
    ensure_installed(ip="iproute2")
    script = """
        ip link add v0 type veth peer name v1
        for link in lo v0 v1; do ip link set $link up; done
        for address in 11.0.0.1/24 11.0.0.2/24; do ip address add $address dev v0; done
        ip address add 2a00::1/64 dev v0 nodad
        exec "$@"
    """
    judge = """if True:
        import sys, ipaddress, sandlot.outbound.destinations as it
        print(*it.AddressPolicy().filter_allowed([ipaddress.ip_address(each) for each in sys.argv[1:]]))
    """
    asked = ["11.0.0.1", "11.0.0.2", "::ffff:11.0.0.2", "2a00::1", "11.0.0.3", "12.0.0.1", "2a00::2"]
    command = ["unshare", "--net", "sh", "-ec", script, "-", sys.executable, "-c", judge, *asked]
    assert subprocess.check_output(command, text=True).split() == asked[-3:]


async def test_a_name_is_resolved_once_and_the_checked_address_is_used(new_peer, monkeypatch):
    peer, lookups = new_peer(), []

    async def resolve(host):
        lookups.append(host)
        return [ip_address("127.0.0.1")]

    monkeypatch.setattr(http, "resolve", resolve)
    url = f"http://receiver.invalid:{peer.server_port}/in?a=b"
    assert await http.post(url, http.Message(), LOOPBACK, 60) == 200
    assert lookups == [b"receiver.invalid"]
    with pytest.raises(http.DestinationDenied):
        await http.post(url, http.Message(), AddressPolicy(), 60)
    [request] = peer.requests
    assert (request.path, request.headers["host"]) == ("/in?a=b", f"receiver.invalid:{peer.server_port}")


async def test_a_certificate_is_checked_against_the_urls_name(new_peer, monkeypatch, tmp_path):
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=peer")
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(1)
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
        .add_extension(x509.SubjectAlternativeName([x509.DNSName("localhost")]), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem, file = serialization.Encoding.PEM, tmp_path / "peer.pem"
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    file.write_bytes(certificate.public_bytes(pem) + private)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(file)
    peer = new_peer(tls=tls)
    named = f"https://localhost:{peer.server_port}"

    with pytest.raises(http.RequestFailed, match="certificate"):
        await http.post(named, http.Message(), LOOPBACK, 60)
    monkeypatch.setattr(http, "_trust", lambda _: ssl.create_default_context(cafile=file))
    assert await http.post(named, http.Message(), LOOPBACK, 60) == 200
    with pytest.raises(http.RequestFailed, match="certificate"):
        await http.post(peer.url, http.Message(), LOOPBACK, 60)
