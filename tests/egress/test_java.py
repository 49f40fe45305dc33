"""A JVM reads no PEM bundle, and one from an archive brings a trust store of its own."""

import os
import shutil
import subprocess
from functools import partial
from pathlib import Path

import pytest

from sandlot.backends.local.network import network_layer
from sandlot.gateway.certificate_authority import CertificateAuthority
from tests.support.fake_internet import FileHandler
from tests.support.packages import ensure_installed

pytestmark = pytest.mark.slow

FETCH = """
public class Fetch {
    public static void main(String[] urls) throws Exception {
        java.net.URI.create(urls[0]).toURL().openStream().transferTo(System.out);
    }
}
"""


@pytest.fixture(scope="module", autouse=True)
def jdk():
    ensure_installed(javac="default-jdk-headless")
    return Path(os.path.realpath(shutil.which("javac"))).parents[1]


def run(*argv, cwd):
    return subprocess.run(argv, cwd=cwd, check=True, capture_output=True, text=True).stdout


def test_a_jvm_that_is_unpacked_later_trusts_the_gateway(api, net, site, jdk):
    (directory := net.directory / "java").mkdir()
    (directory / "Fetch.java").write_text(FETCH)
    run("javac", "Fetch.java", cwd=directory)
    parts = [f"{jdk.name}/{it}" for it in ("bin/java", "conf", "lib")]
    archive = "tar", "-chf", "jvm.tar", "--ignore-failed-read", "--exclude=src.zip", "--exclude=*.jsa"
    run(*archive, "Fetch.class", "-C", jdk.parent, *parts, cwd=directory)
    net.web("java.test", partial(FileHandler, directory=directory))

    box = api.create(env={"JAVA_TOOL_OPTIONS": "-Xmx64m"})
    box.out("curl -sf http://java.test/jvm.tar | tar -x")
    assert box.out("echo $JAVA_TOOL_OPTIONS") == "-Xmx64m\n"
    box.put("/network", json={"headers": {"site.test": {"X-Key": "k"}}})
    assert '["x-key", "k"]' in box.out(f"{jdk.name}/bin/java Fetch https://site.test/")
    assert "class Fetch" in box.out(f"{jdk.name}/bin/java Fetch https://java.test/Fetch.java")
    assert box.out("echo $JAVA_TOOL_OPTIONS").endswith(" -Xmx64m\n")


@pytest.mark.parametrize("kind", ["JKS", "PKCS12"])
def test_an_images_own_store_keeps_its_certificates_and_gets_ours(tmp_path, kind):
    theirs, ours = CertificateAuthority(bytes(32)), CertificateAuthority(bytes([1] * 32))
    (tmp_path / "theirs.pem").write_bytes(theirs.certificate())
    name = "opt/java/openjdk/lib/security/cacerts"
    (store := tmp_path / "image" / name).parent.mkdir(parents=True)
    unencrypted = [
        f"-J-Dkeystore.pkcs12.{it}Algorithm=NONE" for it in ("certProtection", "mac")
    ]  # as JDK 18's
    keytool = "keytool", "-storepass", "changeit"
    options = "-noprompt", "-file", "theirs.pem", "-keystore", store, "-storetype", kind
    run(*keytool, "-importcert", *options, *unencrypted, cwd=tmp_path)
    layer = network_layer.build(tmp_path, tmp_path / "image", os.getuid(), ours.certificate(), {})
    listed = run(*keytool, "-list", "-v", "-keystore", layer / name, cwd=tmp_path)
    assert theirs.name in listed and ours.name in listed
