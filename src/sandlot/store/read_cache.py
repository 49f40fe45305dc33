"""What was lately read from the database, kept so that a busy request reads none of it."""

from collections.abc import Hashable
from typing import TypeVar

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")

_MAX_ENTRIES = 512
_MAX_ENTRY_SIZE = 4096  # characters of an entry as it is stored


class ReadCache(dict[K, V]):
    """Its owner forgets an entry as a write to it begins. The values are shared, and never changed."""

    def put(self, key: K, value: V, size: int) -> None:
        if size <= _MAX_ENTRY_SIZE:
            if len(self) >= _MAX_ENTRIES:
                del self[next(iter(self))]
            self[key] = value

    def invalidate(self, *keys: K) -> None:
        for key in keys:
            self.pop(key, None)
