"""The way in: who may reach which port of a sandbox."""

from sandlot.core.access import Access
from sandlot.core.context import Context
from sandlot.core.records import Records
from sandlot.model.ports import Exposure
from sandlot.settings.schema import Settings


def check_exposure(exposure: Exposure, settings: Settings) -> None:
    """For a new sandbox."""


class Previews:
    def __init__(self, context: Context, records: Records, access: Access) -> None:
        self._context = context
        self._records = records
        self._access = access
