"""The files added to a sandbox: the host's mirror settings, and a layer that works with any image."""

import os

import pytest

from sandlot.backends.local.network import mirrors, network_layer
from sandlot.settings import trust
from tests.support.packages import ensure_installed

CA = b"-----BEGIN CERTIFICATE-----\nours\n-----END CERTIFICATE-----\n"


def write(root, files, encoding="utf-8"):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text, encoding)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_mirrors_come_without_their_credentials(tmp_path, encoding):
    files = {
        "etc/pip.conf": "[global]\nindex-url = https://old.test/\ntrusted-host = extra.test else.test\n",
        "home/.config/pip/pip.conf": "[global]\r\nindex_url = https://me:s3cret%40@pip.test:8443/simple"
        "?s3cret\r\n"
        "extra-index-url =\n  file:///wheels\n  http://extra.test/s\n  http://localhost:3141/\n"
        "  http://127.0.0.1/\n  https://me:12/s3cret@x.test/\n",
        "home/.npmrc": '@corp:registry = "https://corp.test/"\n//corp.test/:_authToken=s3cret\n; registry=x',
        "etc/apt/sources.list": "deb [a=b] http://me:s3cret@10.0.0.5:81/d x main\n# http://no.test",
        "etc/apt/sources.list.d/a.sources": "URIs: https://apt.test/d\n",
    }
    write(tmp_path, files, encoding)
    found = mirrors.find({"npm_config_registry": "http://npm.test/"}, tmp_path / "home", tmp_path)
    expected = "10.0.0.5:81 apt.test:443 corp.test:443 extra.test:80 npm.test:80 pip.test:8443"
    assert found.egress_rules() == expected.split()
    assert found.config_files()["etc/pip.conf"].splitlines()[1:] == [
        "index-url = https://pip.test:8443/simple",
        "extra-index-url = http://extra.test/s",
        "trusted-host = extra.test",
    ]
    assert (
        found.config_files()["etc/npmrc"] == "@corp:registry=https://corp.test/\nregistry=http://npm.test/\n"
    )
    assert "s3cret" not in repr(found)


@pytest.mark.slow
def test_a_host_with_no_mirror_or_a_broken_file_sets_nothing(tmp_path):
    write(
        tmp_path,
        {
            "etc/pip.conf": "index-url\n[",
            "etc/npmrc": "registry=http://[",
            "etc/apt/sources.list": "http://:x",
        },
    )
    ensure_installed(node="nodejs", npm="npm")
    found = mirrors.find({}, tmp_path, tmp_path)
    assert (found.config_files(), len(found.egress_rules())) == ({}, 3)  # pip's own two, and npm's own


def built(tmp_path):
    layer = network_layer.build(tmp_path, tmp_path / "image", os.getuid(), CA, {"etc/pip.conf": "ours"})
    return {str(path.relative_to(layer)): path.read_bytes() for path in layer.rglob("*") if path.is_file()}


def test_an_empty_image_gets_everything(tmp_path):
    (tmp_path / "image").mkdir()
    files = built(tmp_path)
    assert {"etc/resolv.conf", "etc/hosts", "etc/pip.conf"} <= files.keys()
    assert files["etc/ssl/certs/ca-certificates.crt"].endswith(CA)
    (link,) = tmp_path.glob("*/etc/ssl/certs/*-0.pem")  # as Debian's hook for Java wants it
    assert files[os.readlink(link).lstrip("/")] == CA


def test_an_images_links_are_followed_inside_it_alone(tmp_path):
    image, theirs = tmp_path / "image", CA.decode().replace("ours", "theirs")
    write(tmp_path, {"outside": theirs.replace("theirs", "s3cret")})
    write(image, {"etc/pki/bundle.pem": theirs, "etc/pip.conf": "theirs", "usr": "a file"})
    for link, to in {
        "etc/pki/tls/certs/ca-bundle.crt": "/etc/pki/bundle.pem",
        "etc/ssl/certs": "../pki/tls/certs",
        "etc/ssl/cert.pem": tmp_path / "outside",
        "etc/ssl/ca-bundle.pem": "../../../outside",
        "etc/resolv.conf": "../run/resolv.conf",
        "etc/pki/ca-trust": "ca-trust",
    }.items():
        (image / link).parent.mkdir(parents=True, exist_ok=True)
        (image / link).symlink_to(to)
    files = built(tmp_path)
    bundles = "etc/pki/bundle.pem", "etc/pki/tls/certs/ca-certificates.crt"
    assert {name for name in files if "sandlot" not in name} == {"etc/hosts", "etc/resolv.conf", *bundles}
    assert files[bundles[0]].startswith(theirs.strip().encode()) and files[bundles[0]].endswith(CA)
    assert b"s3cret" not in b"".join(files.values())


@pytest.mark.parametrize("bundle", trust.CA_BUNDLE_PATHS)
def test_each_distributions_bundle_is_found_on_a_host_and_in_an_image(tmp_path, monkeypatch, bundle):
    theirs = CA.replace(b"ours", b"theirs")
    write(tmp_path / "image", {bundle: theirs.decode()})
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "missing"))
    assert trust.host_certificates(tmp_path / "image") == [theirs.strip()]
    monkeypatch.setattr(trust, "host_certificates", list)
    files = built(tmp_path)
    assert files[bundle] == files[network_layer.ENV["SSL_CERT_FILE"].lstrip("/")] == theirs + CA
