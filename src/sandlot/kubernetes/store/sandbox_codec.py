"""Encodes a sandbox's record as labels and annotations on its PVC."""

import base64
import hmac
import json
import os
import zlib
from dataclasses import replace
from datetime import UTC, datetime

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from pydantic import TypeAdapter

from sandlot.kubernetes.client import claims, metadata_keys
from sandlot.kubernetes.client.objects import Object, annotations_of, name_of
from sandlot.model.errors import SetupError, TooLarge
from sandlot.model.sandbox import Sandbox

_SANDBOX = TypeAdapter(Sandbox)
# The spec fields that may contain a secret.
_ENCRYPTED_FIELDS = (
    "env",
    "image",
    "network",
    "provisioning",
    "startup",
)
_LABELS = (
    metadata_keys.ID,
    metadata_keys.NAME,
    metadata_keys.PRINCIPAL,
    metadata_keys.ORG,
    metadata_keys.TIER,
    metadata_keys.TEMPLATE,
    metadata_keys.STATE,
)
_ANNOTATIONS = (
    metadata_keys.RECORD,
    metadata_keys.SEALED,
    metadata_keys.ACTIVE_AT,
    metadata_keys.SOFT_DEADLINE,
    metadata_keys.HARD_DEADLINE,
)
_MAX_RECORD_BYTES = 224 << 10  # of the 256 KiB that all annotations share
_NONCE_BYTES = 12


class WrongSecretKey(SetupError):
    """The record was encrypted with another `secret_key`."""


class SandboxCodec:
    def __init__(self, secret_key: str) -> None:
        self._cipher = AESGCM(hmac.digest(secret_key.encode(), b"cluster records", "sha256"))

    def encode(self, sandbox: Sandbox) -> dict[str, str]:
        """Return the record's annotations, except for the last activity time."""
        record = _SANDBOX.dump_python(sandbox, mode="json")
        private = _compact_json({field: record["spec"].pop(field) for field in _ENCRYPTED_FIELDS})
        nonce = os.urandom(_NONCE_BYTES)
        sealed = nonce + self._cipher.encrypt(nonce, zlib.compress(private.encode()), sandbox.id.bytes)
        annotations = {
            metadata_keys.RECORD: _compact_json(record),
            metadata_keys.SEALED: base64.b64encode(sealed).decode(),
        }
        if (size := sum(len(text.encode()) for text in annotations.values())) > _MAX_RECORD_BYTES:
            raise TooLarge(
                f"the sandbox's record takes {size >> 10} KiB, and the limit on a cluster is "
                f"{_MAX_RECORD_BYTES >> 10}. "
                "Move long variables or scripts into files."
            )
        clocks = sandbox.clocks
        deadlines = {
            metadata_keys.SOFT_DEADLINE: clocks.soft_deadline,
            metadata_keys.HARD_DEADLINE: clocks.hard_deadline,
        }
        return annotations | {key: _format_time(at) for key, at in deadlines.items() if at is not None}

    def decode(self, claim: Object) -> Sandbox:
        """Raises SetupError for a record that cannot be read."""
        metadata_keys.check_format(claim)
        annotations = annotations_of(claim)
        try:
            record = json.loads(annotations[metadata_keys.RECORD])
            sealed = base64.b64decode(annotations[metadata_keys.SEALED])
            id = bytes.fromhex(record["id"].replace("-", ""))
            private = self._cipher.decrypt(sealed[:_NONCE_BYTES], sealed[_NONCE_BYTES:], id)
            record["spec"] |= json.loads(zlib.decompress(private))
            sandbox = _SANDBOX.validate_json(_compact_json(record))
            if sandbox.machine != claims.machine_of(claim):
                raise ValueError("it is a copy of another PVC's")
            return with_activity(sandbox, active_at(claim))
        except InvalidTag:
            message = f"the record on {name_of(claim)} is encrypted with another secret_key. Restore it."
            raise WrongSecretKey(message) from None
        except (ValueError, LookupError, TypeError, AttributeError):
            message = (
                f"the record on {name_of(claim)} is damaged. Restore its annotations, or delete the PVC."
            )
            raise SetupError(message) from None


def set_record(claim: Object, sandbox: Sandbox, annotations: dict[str, str]) -> None:
    """Write a record to a PVC, which stops being a spare. The last activity time never decreases."""
    latest = active_at(claim)
    remove_record(claim)
    owner, spec, metadata = sandbox.owner, sandbox.spec, claim["metadata"]
    values = (
        str(sandbox.id),
        sandbox.name,
        owner.principal,
        owner.org,
        spec.tier,
        spec.template,
        sandbox.state,
    )
    metadata["labels"] |= {
        key: metadata_keys.label_value(value) for key, value in zip(_LABELS, values, strict=True)
    }
    metadata["labels"][metadata_keys.FORMAT] = str(metadata_keys.FORMAT_VERSION)
    metadata["annotations"] |= annotations
    if latest > sandbox.active_at:
        set_active_at(claim, latest)


def remove_record(claim: Object) -> None:
    for key in *_LABELS, claims.SPARE, claims.POOL:
        claim["metadata"]["labels"].pop(key, None)
    for key in _ANNOTATIONS:
        claim["metadata"].setdefault("annotations", {}).pop(key, None)


def active_at(claim: Object) -> float:
    """Return the activity time that was stored after the record was written, or 0."""
    return float(annotations_of(claim).get(metadata_keys.ACTIVE_AT, 0))


def set_active_at(claim: Object, at: float) -> None:
    claim["metadata"]["annotations"][metadata_keys.ACTIVE_AT] = repr(at)


def with_activity(sandbox: Sandbox, at: float) -> Sandbox:
    return replace(sandbox, active_at=at) if at > sandbox.active_at else sandbox


def _compact_json(value: object) -> str:
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False)


def _format_time(at: float) -> str:
    return datetime.fromtimestamp(at, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
