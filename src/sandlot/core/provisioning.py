"""Provisioning a new sandbox: credentials, then repositories, then scripts."""

from sandlot.core.context import Context
from sandlot.core.credentials import Credentials
from sandlot.core.environments import Environments
from sandlot.core.records import Records
from sandlot.model.errors import Unsupported
from sandlot.model.identity import Caller
from sandlot.model.provisioning import Provisioning
from sandlot.model.sandbox import Sandbox


class Provisioner:
    def __init__(
        self, context: Context, records: Records, credentials: Credentials, environments: Environments
    ) -> None:
        self._context = context

    async def resolve(self, caller: Caller, provisioning: Provisioning) -> Provisioning:
        """What to record for a new sandbox."""
        if provisioning.credentials:
            raise Unsupported("this server holds no credentials.", field="credential_catalog")
        return provisioning

    async def provision(self, sandbox: Sandbox) -> None:
        """Raises StepFailed. It may be cancelled."""
