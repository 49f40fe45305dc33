"""Each tenant's credentials."""

from sandlot.core.context import Context
from sandlot.core.records import Records
from sandlot.model.errors import Unsupported
from sandlot.model.identity import Owner
from sandlot.model.sandbox import Sandbox


class Credentials:
    def __init__(self, context: Context, records: Records) -> None:
        self._context = context

    async def login(self, owner: Owner, ref: str) -> tuple[str, str]:
        """The user name and password of a credential, by its id or name, for a registry."""
        raise Unsupported("this server holds no credentials.")

    async def install(self, sandbox: Sandbox) -> None:
        """At each start after the first. It may be cancelled."""
