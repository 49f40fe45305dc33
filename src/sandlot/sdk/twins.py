"""An alias module, for programs that import these public classes from here."""

from sandlot.sdk.sync_and_async import Async, Opening, Stream, Sync

__all__ = ["Async", "Opening", "Stream", "Sync"]
