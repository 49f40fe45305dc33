"""Reading the upstream proxy from settings and from the usual variables."""

import base64
from ipaddress import ip_address

import pytest

from sandlot.backends.local.images import build_proxy
from sandlot.gateway.certificate_authority import CertificateAuthority
from sandlot.kubernetes.backend import network_policies
from sandlot.model.errors import SetupError
from sandlot.model.proxy import ProxyServer
from sandlot.settings.load import load


def proxy(**environ):
    return load(environ=environ).proxy_from_environ(environ)


@pytest.mark.parametrize(
    ("url", "where", "login"),
    [
        ("proxy.test:3128", "proxy.test:3128", b""),
        (" HTTP://Proxy.test/ ", "proxy.test:80", b""),
        ("http://CORP%5Cme:p%40ss%ff@10.0.0.1:8080/", "10.0.0.1:8080", b"CORP\\me:p@ss\xff"),
        ("http://me@corp.test:p@s:s/#?@[::1]:1", "[::1]:1", b"me@corp.test:p@s:s/#?"),
    ],
)
def test_a_url_is_read_as_people_write_it(url, where, login):
    server = ProxyServer.parse(url)
    assert (str(server), base64.b64decode(server.token)) == (where, login)
    assert ProxyServer.parse(server.secret_url()) == server


def test_the_setting_wins_and_either_variable_serves_for_both():
    both = proxy(https_proxy="a:1", HTTPS_PROXY="b:1", HTTP_PROXY="c:1")
    assert (str(both.https), str(both.http)) == ("a:1", "c:1")
    assert str(proxy(HTTPS_PROXY="b:1", http_proxy="").http) == str(proxy(http_proxy="b:1").https) == "b:1"
    assert str(proxy(HTTPS_PROXY="::", SANDLOT_UPSTREAM_PROXY="d:1").https) == "d:1"
    for word in "none", "None", " NONE ", "off":
        assert proxy(HTTPS_PROXY="b:1", SANDLOT_UPSTREAM_PROXY=word).https is None


def test_no_proxy_covers_subdomains_ranges_ports_and_the_proxy_itself():
    found = proxy(
        HTTPS_PROXY="p.test:1", NO_PROXY="a.test, .b.test,*.c.test,d.test:8443,11.0.0.0/8,::1,<local>"
    )
    for name in "a.test", "x.a.test", "b.test", "x.y.b.test", "x.c.test":
        assert not found.should_proxy(name, None, 443)
    assert found.should_proxy("nota.test", None, 443) and found.should_proxy("d.test", None, 443)
    assert not found.should_proxy("d.test", None, 8443) and not found.should_proxy("p.test", None, 1)
    assert not found.should_proxy("e.test", ip_address("11.2.3.4"), 443)
    assert not proxy(HTTPS_PROXY="p.test:1", no_proxy="*").should_proxy("e.test", None, 443)


@pytest.mark.parametrize(
    "url", ["http://me:s3cret@", "http://me:s3cret@p:99999", "me:s3cret", "http://me:s3cret@p/proxy.pac"]
)
@pytest.mark.parametrize("variable", ["HTTPS_PROXY", "SANDLOT_UPSTREAM_PROXY"])
def test_a_bad_url_is_refused_without_its_password(variable, url):
    with pytest.raises(SetupError, match=variable) as caught:
        proxy(**{variable: url})
    assert "s3cret" not in str(caught.value)


def test_another_kind_of_proxy_is_refused_as_a_setting_and_reported_as_a_variable(caplog):
    with pytest.raises(SetupError, match="plain HTTP"):
        proxy(SANDLOT_UPSTREAM_PROXY="socks5://p:1")
    assert proxy(https_proxy="socks5://me:s3cret@p:1").https is None
    assert "https_proxy is not used" in caplog.text and "s3cret" not in caplog.text


def test_the_ca_file_is_read_however_it_was_saved(tmp_path):
    pem, file = CertificateAuthority(bytes(32)).certificate().decode(), tmp_path / "ca.pem"
    file.write_text(f"Société\n{pem}".replace("\n", "\r\n"), "utf-16")
    assert proxy(SANDLOT_UPSTREAM_PROXY_CA=str(file)).ca == pem
    for content in b"", b"\x30\x82\xff", pem.replace("MII", "XXX").encode():
        file.write_bytes(content)
        with pytest.raises(SetupError, match=r"upstream_proxy_ca: .* no valid PEM"):
            proxy(SANDLOT_UPSTREAM_PROXY_CA=str(file))


def test_a_cluster_refuses_what_its_sandboxes_would_not_use():
    for name, value in ("upstream_proxy", "p:1"), ("upstream_proxy_ca", "/ca.pem"):
        with pytest.raises(SetupError, match=f"{name} would not apply"):
            network_policies.check_settings(load(environ={}, **{name: value}))


def test_a_failed_build_of_base_does_not_show_the_password():
    settings = load(environ={}, upstream_proxy="http://me:s3cret%2F@p:1")
    with pytest.raises(SetupError, match=r"me:\*\*\*@p:1"), build_proxy.using(settings):
        raise SetupError(f"apt could not use {build_proxy.variables()['https_proxy']}")
