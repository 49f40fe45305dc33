"""TLS on the server's own listeners."""

import ssl
from typing import NoReturn

from sandlot.model.errors import SetupError
from sandlot.settings.schema import Settings


def create_ssl_context(settings: Settings) -> ssl.SSLContext | None:
    if not settings.tls_cert or not settings.tls_key:
        return None

    def no_password() -> NoReturn:  # otherwise OpenSSL would prompt on the terminal
        raise SetupError(f"tls_key {settings.tls_key} is encrypted. Give a key with no passphrase.")

    for name, path in ("tls_cert", settings.tls_cert), ("tls_key", settings.tls_key):
        try:
            path.open("rb").close()
        except OSError as error:
            raise SetupError(f"cannot read {name} {path}: {error.strerror}.") from None
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    tls.set_alpn_protocols(["http/1.1"])
    try:
        tls.load_cert_chain(settings.tls_cert, settings.tls_key, no_password)
    except ssl.SSLError as error:
        raise SetupError(
            f"cannot use tls_cert {settings.tls_cert} with tls_key {settings.tls_key}: "
            f"{error.reason or 'not PEM'}. Give a certificate chain and its own key, both in PEM."
        ) from None
    return tls
