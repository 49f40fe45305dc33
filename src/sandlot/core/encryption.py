"""Encryption of stored secrets, and signing keys. All keys derive from `secret_key`."""

import base64
import hmac

from cryptography.fernet import Fernet, InvalidToken

from sandlot.model.errors import SetupError
from sandlot.settings.schema import Settings


def derive_key(settings: Settings, purpose: str) -> bytes:
    """Derive a 32-byte key for one purpose. It reveals nothing about the keys for other purposes."""
    assert settings.secret_key, "the server makes one at its first start"
    return hmac.digest(settings.secret_key.get_secret_value().encode(), purpose.encode(), "sha256")


def encrypt(settings: Settings, secret: str) -> str:
    return _cipher(settings).encrypt(secret.encode()).decode()


def decrypt(settings: Settings, sealed: str) -> str:
    try:
        return _cipher(settings).decrypt(sealed).decode()
    except InvalidToken:
        message = "a stored secret was encrypted with another secret_key. Restore that key, or set it again."
        raise SetupError(message) from None


def _cipher(settings: Settings) -> Fernet:
    return Fernet(base64.urlsafe_b64encode(derive_key(settings, "sealing")))
