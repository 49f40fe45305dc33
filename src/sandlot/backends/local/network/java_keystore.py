"""Reads and writes Java trust stores. A JVM cannot read a PEM bundle, and the host may lack `keytool`.

Stores are written as JKS, which every JVM reads with or without the password. A JKS file has a header, the
entries, and a SHA-1 of the password, a fixed phrase and the preceding bytes.
"""

import hashlib
import itertools
import re
import struct
from collections.abc import Iterable

_HEADER = bytes.fromhex("feedfeed00000002")  # magic and version; the count of entries follows
_PASSWORD = "changeit".encode("utf-16-be")  # the default in every JDK
_PHRASE = b"Mighty Aphrodite"
_TRUSTED_CERTIFICATE = 2
_DIGEST_SIZE = 20

# What precedes a certificate's length in JKS, and in the unencrypted PKCS #12 of JDK 18 and later.
_CERTIFICATE = re.compile(
    rb"(?:\0\x05X\.509\0\0|\x2a\x86\x48\x86\xf7\x0d\x01\x09\x16\x01\xa0\x82..\x04\x82)(..)(?=\x30\x82)",
    re.DOTALL,
)
_MAX_CERTIFICATES = 1024


def certificates(store: bytes) -> list[bytes]:
    """Return the store's certificates as DER. Empty if the store is encrypted or invalid."""
    matches = itertools.islice(_CERTIFICATE.finditer(store), _MAX_CERTIFICATES)
    return [store[it.end() : it.end() + int.from_bytes(it[1])] for it in matches]


def add_certificates(store: bytes, more: Iterable[bytes]) -> bytes:
    """Return a JKS store with these DER certificates added. A JKS input keeps its aliases."""
    known = certificates(store)
    if store.startswith(_HEADER) and len(store) >= len(_HEADER) + 4 + _DIGEST_SIZE:
        count, entries = int.from_bytes(store[8:12]), store[12:-_DIGEST_SIZE]
        added = [it for it in dict.fromkeys(more) if it not in known]
    else:
        count, entries, added = 0, b"", list(dict.fromkeys([*known, *more]))
    body = b"".join(
        [_HEADER, ((count + len(added)) % 2**32).to_bytes(4), entries, *map(_encode_entry, added)]
    )
    return body + hashlib.sha1(_PASSWORD + _PHRASE + body, usedforsecurity=False).digest()


def _encode_entry(certificate: bytes) -> bytes:
    alias = f"sandlot-{hashlib.sha256(certificate).hexdigest()[:16]}".encode()
    head = struct.pack(f"!IH{len(alias)}sQ", _TRUSTED_CERTIFICATE, len(alias), alias, 0)  # the 0 is the date
    return head + struct.pack("!H5sI", 5, b"X.509", len(certificate)) + certificate
