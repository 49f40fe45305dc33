"""The installation's CA. It signs only for hosts with injected headers, and only sandboxes trust it.

The key is derived from the installation's secret, so it is never stored. Clients identify a CA by name and
key, so the certificate can be regenerated at any time.
"""

import os
import ssl
from datetime import UTC, datetime, timedelta
from functools import lru_cache

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from sandlot.settings import trust

_PEM = serialization.Encoding.PEM
_KEY_USAGES = (
    "digital_signature content_commitment key_encipherment data_encipherment key_agreement key_cert_sign"
)
_NO_KEY_USAGE = dict.fromkeys([*_KEY_USAGES.split(), "crl_sign", "encipher_only", "decipher_only"], False)


class TrustStore:
    """The host's trusted CAs. The bundle is read before privileges are dropped, and parsed on first use."""

    def __init__(self) -> None:
        self._bundle = trust.host_bundle()
        self.client_context = lru_cache(1)(self._make_client_context)

    def _make_client_context(self, extra: str) -> ssl.SSLContext:
        return trust.client_context(self._bundle + extra)


class CertificateAuthority:
    def __init__(self, secret: bytes) -> None:
        self._key = ec.derive_private_key(int.from_bytes(secret[:31]) + 1, ec.SECP256R1())
        self._key_id = x509.SubjectKeyIdentifier.from_public_key(self._key.public_key())
        self.name = f"Sandlot {self._key_id.digest.hex()[:16]}"
        self._contexts = lru_cache(256)(self._make_server_context)

    def certificate(self) -> bytes:
        return (
            self._certificate_builder(
                self.name, self._key, datetime(2020, 1, 1, tzinfo=UTC), timedelta(days=100 * 365)
            )
            .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
            .add_extension(
                x509.KeyUsage(**_NO_KEY_USAGE | {"key_cert_sign": True, "crl_sign": True}), critical=True
            )
            .add_extension(self._key_id, critical=False)
            .sign(self._key, hashes.SHA256())
            .public_bytes(_PEM)
        )

    def server_context(self, host: str) -> ssl.SSLContext:
        """Return a TLS server context with a certificate for `host`."""
        return self._contexts(host, datetime.now(UTC).replace(hour=0, minute=0, second=0, microsecond=0))

    def _make_server_context(self, host: str, today: datetime) -> ssl.SSLContext:
        key = ec.generate_private_key(ec.SECP256R1())
        issuer = x509.AuthorityKeyIdentifier.from_issuer_subject_key_identifier(self._key_id)
        certificate = (
            self._certificate_builder(host[:64], key, today - timedelta(days=1), timedelta(days=7))
            .add_extension(x509.SubjectAlternativeName([x509.DNSName(host)]), critical=False)
            .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
            .add_extension(issuer, critical=False)
            .sign(self._key, hashes.SHA256())
        )
        private = key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.set_alpn_protocols(["http/1.1"])
        with open(os.memfd_create("certificate"), "wb", buffering=0) as file:  # ssl loads only from a path
            file.write(certificate.public_bytes(_PEM) + private)
            context.load_cert_chain(f"/proc/self/fd/{file.fileno()}")
        return context

    def _certificate_builder(
        self, subject: str, key: ec.EllipticCurvePrivateKey, start: datetime, length: timedelta
    ) -> x509.CertificateBuilder:
        issuer, named = (
            x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, it)]) for it in (self.name, subject)
        )
        return x509.CertificateBuilder(
            issuer, named, key.public_key(), x509.random_serial_number(), start, start + length
        )
