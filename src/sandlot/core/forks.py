"""Copies of a sandbox."""

from sandlot.core.context import Context
from sandlot.core.creation import Creation
from sandlot.core.records import Records
from sandlot.core.snapshots import Snapshots


class Forks:
    def __init__(self, context: Context, records: Records, snapshots: Snapshots, creation: Creation) -> None:
        self._context = context
