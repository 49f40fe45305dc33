"""A small cache of recent database reads, so that frequent requests need no query."""

from collections.abc import Hashable
from typing import TypeVar

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")

_MAX_ENTRIES = 512
_MAX_ENTRY_SIZE = 4096  # characters of an entry as it is stored


class ReadCache(dict[K, V]):
    """The owner invalidates an entry when a write to it begins. Values are shared, so never modify them."""

    def put(self, key: K, value: V, size: int) -> None:
        if size <= _MAX_ENTRY_SIZE:
            if len(self) >= _MAX_ENTRIES:
                del self[next(iter(self))]
            self[key] = value

    def invalidate(self, *keys: K) -> None:
        for key in keys:
            self.pop(key, None)
