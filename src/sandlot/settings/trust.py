"""The host's trusted CA certificates, and the path of the CA bundle on each distribution."""

import os
import re
import ssl
from contextlib import suppress
from pathlib import Path

# Relative to the root of a host or of an image.
CA_BUNDLE_PATHS = (
    "etc/ssl/certs/ca-certificates.crt",  # Debian, Ubuntu, Alpine, Arch, Gentoo, NixOS
    "etc/pki/ca-trust/extracted/pem/tls-ca-bundle.pem",  # Fedora, RHEL 7 and later, Amazon Linux
    "etc/pki/tls/certs/ca-bundle.crt",  # the same before Fedora 44; Azure Linux, Photon
    "etc/pki/tls/cert.pem",
    "etc/ssl/ca-bundle.pem",  # openSUSE, SLES
    "var/lib/ca-certificates/ca-bundle.pem",
    "etc/ca-certificates/extracted/tls-ca-bundle.pem",  # Arch
    "etc/ssl/cert.pem",  # Alpine, Void
)

_CERTIFICATE = re.compile(rb"-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----")
_MAX_BUNDLE = 8 << 20


def split_pem(pem: bytes) -> list[bytes]:
    """Return each certificate as PEM, without a final newline."""
    return _CERTIFICATE.findall(pem.replace(b"\r\n", b"\n"))


def read_certificates(bundle: Path) -> list[bytes]:
    """Return the bundle's certificates, or an empty list if the file is missing or unreadable."""
    if os.path.isfile(bundle):
        with suppress(OSError), bundle.open("rb") as file:
            return split_pem(file.read(_MAX_BUNDLE))
    return []


def host_certificates(root: Path = Path("/")) -> list[bytes]:
    """Return the certificates in SSL_CERT_FILE, OpenSSL's default file or the distribution's bundle.

    A Python that was built elsewhere, such as uv's, looks for a file that the host may not have.
    """
    default = ssl.get_default_verify_paths().cafile
    files = [*([Path(default)] if default else []), *(root / name for name in CA_BUNDLE_PATHS)]
    return next(filter(None, map(read_certificates, files)), [])


def host_bundle(extra: str = "") -> str:
    """Return the host's certificates and those in `extra` as one PEM bundle."""
    found = dict.fromkeys([*host_certificates(), *split_pem(extra.encode())])
    return "".join(f"{pem.decode('ascii', 'ignore')}\n" for pem in found)


def client_context(bundle: str) -> ssl.SSLContext:
    """Return a TLS client context that trusts `bundle` and OpenSSL's certificate directory."""
    context = ssl.create_default_context(capath=ssl.get_default_verify_paths().capath, cadata=bundle or None)
    # Python 3.13 sets this flag. It rejects many TLS-inspecting proxies' certificates, which curl accepts.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context
