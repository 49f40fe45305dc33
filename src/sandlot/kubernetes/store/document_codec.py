"""Encodes a document as a Secret or a ConfigMap."""

import base64
import re
from dataclasses import dataclass

from sandlot.kubernetes.client import metadata_keys
from sandlot.kubernetes.client.objects import CONFIG_MAP, SECRET, Kind, Object, annotations_of

CACHED_ROLE = "document"
UNCACHED_ROLE = "bulk"
MAX_INLINE_BYTES = 64 << 10

# Any other kind may contain a secret, a key's hash or a tenant's text, so it is stored in Secrets.
_CONFIG_MAP_KINDS = {"quotas", "times", "idle-limits", "published_ports", "volume", "volume_snapshot"}
# These are read from the cluster each time. The oldest are deleted above `cluster_max_output_mb`.
UNCACHED_KINDS = {"run-outputs", "build-logs", "task-events"}


@dataclass(frozen=True, slots=True)
class DocumentCodec:
    """The storage format for documents of one kind."""

    kind: str

    @property
    def object_kind(self) -> Kind:
        return CONFIG_MAP if self.kind in _CONFIG_MAP_KINDS else SECRET

    @property
    def is_uncached(self) -> bool:
        return self.kind in UNCACHED_KINDS

    def object_name(self, key: str) -> str:
        kind = re.sub("[^a-z0-9]+", "-", self.kind.lower())[:40]
        return f"sandlot-{kind}-{metadata_keys.digest(self.kind, key)}"

    def selector(self, prefix: str = "") -> dict[str, str]:
        """Return the labels for a key or prefix. Keys with the same first path segment share a label."""
        group, slash, _ = prefix.partition("/")
        labels = {**metadata_keys.MANAGED_SELECTOR, metadata_keys.KIND: metadata_keys.label_value(self.kind)}
        return labels | {metadata_keys.GROUP: metadata_keys.digest(group)} if slash else labels

    def new_object(self, key: str) -> Object:
        labels = metadata_keys.base_labels(
            UNCACHED_ROLE if self.is_uncached else CACHED_ROLE
        ) | self.selector(key)
        return {"metadata": {"name": self.object_name(key), "labels": labels, "annotations": {}}}

    def encode_into(self, obj: Object, key: str, value: bytes | None, parts: dict[str, str]) -> None:
        """Set the object's data.

        With no value or parts it is a tombstone, kept until its events are logged.
        """
        data = {"key": key.encode()} | ({} if value is None else {"value": value})
        encode = base64.b64encode if self.object_kind is SECRET else bytes
        obj["data"] = {field: encode(content).decode() for field, content in data.items()}
        kept = {
            key: text
            for key, text in annotations_of(obj).items()
            if key not in (metadata_keys.PARTS, metadata_keys.BYTES)
        }
        size = {metadata_keys.BYTES: str(len(value))} if value and self.is_uncached else {}
        obj["metadata"]["annotations"] = kept | size | parts

    def decode_key(self, obj: Object) -> str:
        return (self.decode_field(obj, "key") or b"").decode()

    def decode_field(self, obj: Object, field: str) -> bytes | None:
        if (text := obj.get("data", {}).get(field)) is None:
            return None
        return base64.b64decode(text) if self.object_kind is SECRET else str(text).encode()


def is_live(obj: Object | None) -> bool:
    return bool(obj and ("value" in obj.get("data", {}) or metadata_keys.PARTS in annotations_of(obj)))
