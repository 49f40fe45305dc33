"""The certificate authorities that the host trusts, and where each distribution keeps its bundle."""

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
    """Each certificate, as PEM with no final newline."""
    return _CERTIFICATE.findall(pem.replace(b"\r\n", b"\n"))


def read_certificates(bundle: Path) -> list[bytes]:
    """Empty if the file is missing or unreadable."""
    if os.path.isfile(bundle):
        with suppress(OSError), bundle.open("rb") as file:
            return split_pem(file.read(_MAX_BUNDLE))
    return []


def host_certificates(root: Path = Path("/")) -> list[bytes]:
    """Those in SSL_CERT_FILE or OpenSSL's default file, or else in the distribution's bundle.

    A Python that was built elsewhere, such as uv's, looks for a file that the host may not have.
    """
    default = ssl.get_default_verify_paths().cafile
    files = [*([Path(default)] if default else []), *(root / name for name in CA_BUNDLE_PATHS)]
    return next(filter(None, map(read_certificates, files)), [])


def host_bundle(extra: str = "") -> str:
    """The host's certificates and those in `extra`, as one PEM text."""
    found = dict.fromkeys([*host_certificates(), *split_pem(extra.encode())])
    return "".join(f"{pem.decode('ascii', 'ignore')}\n" for pem in found)


def client_context(bundle: str) -> ssl.SSLContext:
    """Trusts `bundle`, and OpenSSL's directory of certificates."""
    context = ssl.create_default_context(capath=ssl.get_default_verify_paths().capath, cadata=bundle or None)
    # Python 3.13 turns this on, and the certificates of many inspecting proxies then fail. curl accepts them.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context
