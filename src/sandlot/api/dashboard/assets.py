"""The dashboard's static files."""

import hashlib
from dataclasses import dataclass
from functools import cache
from pathlib import Path

_STATIC = Path(__file__).with_name("static")  # the build adds xterm/
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}


@dataclass(frozen=True, slots=True)
class Asset:
    content: bytes
    media_type: str
    etag: str


def find(name: str) -> Asset | None:
    """Look up an asset by name. The name is never joined to a path, which prevents path traversal."""
    path = _paths().get(name)
    return _read(path) if path else None


@cache
def _paths() -> dict[str, Path]:
    return {
        path.relative_to(_STATIC).as_posix(): path for path in _STATIC.rglob("*") if path.suffix in _TYPES
    }


@cache
def _read(path: Path) -> Asset:
    content = path.read_bytes()
    return Asset(content, _TYPES[path.suffix], f'"{hashlib.sha256(content).hexdigest()[:32]}"')
