"""Stores values that are too large for one object as compressed chunks in Secrets."""

import asyncio
import base64
import secrets
import time
import zlib
from datetime import datetime

from sandlot.kubernetes.client import metadata_keys
from sandlot.kubernetes.client.cluster import Cluster
from sandlot.kubernetes.client.objects import SECRET, Object, annotations_of, labels_of, name_of

ROLE = "part"

_CHUNK_BYTES = 512 << 10
_OBJECT_OVERHEAD = 1024  # the approximate size of an object without its value
_ORPHANED_AFTER = 3600  # seconds


def chunk_names(document: Object) -> list[str]:
    """Return the names of the Secrets that hold a document's value."""
    stem, _, count = annotations_of(document).get(metadata_keys.PARTS, " 0").partition(" ")
    return [f"{stem}-{number}" for number in range(int(count))]


def size_of(document: Object) -> int:
    """Return the document's size in etcd, or 0 for a small document of a cached kind."""
    size = annotations_of(document).get(metadata_keys.BYTES)
    return int(size) + _OBJECT_OVERHEAD if size else 0


async def write(cluster: Cluster, value: bytes) -> dict[str, str]:
    """Write the chunks, and return the annotations that refer to them."""
    packed = await asyncio.to_thread(zlib.compress, value)
    stem, starts = f"sandlot-part-{secrets.token_hex(12)}", range(0, len(packed), _CHUNK_BYTES)
    for number, start in enumerate(starts):
        metadata = {"name": f"{stem}-{number}", "labels": metadata_keys.base_labels(ROLE)}
        data = {"part": base64.b64encode(packed[start : start + _CHUNK_BYTES]).decode()}
        await cluster.create(SECRET, {"metadata": metadata, "data": data, "immutable": True})
    return {metadata_keys.PARTS: f"{stem} {len(starts)}", metadata_keys.BYTES: str(len(packed))}


async def read(cluster: Cluster, document: Object) -> bytes | None:
    """Return the value, or None if a chunk is missing, as happens when the document is replaced."""
    packed = bytearray()
    for name in chunk_names(document):
        if not (part := await cluster.get(SECRET, name)):
            return None
        packed += base64.b64decode(part["data"]["part"])
    return await asyncio.to_thread(zlib.decompress, packed)


async def delete(cluster: Cluster, document: Object) -> None:
    for name in chunk_names(document):
        await cluster.delete(SECRET, name)


async def delete_orphans(cluster: Cluster, everything: list[Object]) -> None:
    """Delete chunks left by a writer that crashed before writing their document, or after replacing it."""
    wanted = {name for obj in everything for name in chunk_names(obj)}
    for obj in everything:
        if labels_of(obj).get(metadata_keys.ROLE) == ROLE and name_of(obj) not in wanted:
            made = datetime.fromisoformat(obj["metadata"]["creationTimestamp"]).timestamp()
            if time.time() - made > _ORPHANED_AFTER:
                await cluster.delete(SECRET, name_of(obj))
