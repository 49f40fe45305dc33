"""Mutual TLS between replicas. All present and trust one certificate, derived from `secret_key`."""

import ssl
import tempfile
from datetime import UTC, datetime

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from sandlot.core.encryption import derive_key
from sandlot.settings.schema import Settings


def create_ssl_context(settings: Settings, *, serving: bool) -> ssl.SSLContext:
    key = Ed25519PrivateKey.from_private_bytes(derive_key(settings, "replicas"))
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "sandlot replica")])
    # Ed25519 signatures are deterministic, so every replica generates the same certificate.
    valid = datetime(2000, 1, 1, tzinfo=UTC), datetime(9999, 1, 1, tzinfo=UTC)
    signed = x509.CertificateBuilder(name, name, key.public_key(), 1, *valid).sign(key, None)
    certificate = signed.public_bytes(Encoding.PEM)

    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if serving else ssl.PROTOCOL_TLS_CLIENT)
    tls.check_hostname, tls.verify_mode, tls.minimum_version = (
        False,
        ssl.CERT_REQUIRED,
        ssl.TLSVersion.TLSv1_3,
    )
    tls.load_verify_locations(cadata=certificate.decode())
    with tempfile.NamedTemporaryFile() as file:
        file.write(certificate + key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
        file.flush()
        tls.load_cert_chain(file.name)
    return tls
