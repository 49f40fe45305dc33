"""The certificate authorities that the SDK trusts."""

import os
import ssl


def default_context() -> ssl.SSLContext:
    """Trust SSL_CERT_FILE, or else SSL_CERT_DIR, or else certifi's bundle.

    httpx2's own default is the system's store, which a small container image may not have.
    """
    if file := os.environ.get("SSL_CERT_FILE"):
        return ssl.create_default_context(cafile=file)
    if directory := os.environ.get("SSL_CERT_DIR"):
        return ssl.create_default_context(capath=directory)
    import certifi  # slow to import, and plain HTTP does not need it

    return ssl.create_default_context(cafile=certifi.where())
