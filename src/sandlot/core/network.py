"""The way out: each sandbox's egress policy."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from sandlot.core.context import Context
from sandlot.core.records import Records
from sandlot.model.errors import Invalid
from sandlot.model.identity import Caller
from sandlot.model.network import Policy, PolicyRequest
from sandlot.model.sandbox import Sandbox


class Network:
    def __init__(self, context: Context, records: Records) -> None:
        self._context = context
        self._records = records

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Entered once the backend is open, before recovery."""
        yield

    async def resolve(self, caller: Caller, request: PolicyRequest) -> Policy:
        """The policy to record for a new sandbox."""
        if request.name not in (None, "default"):
            raise Invalid("there is no such policy.", field="policy")
        return Policy()

    async def connect(self, sandbox: Sandbox) -> None:
        """Put the policy in force on a started machine, before the sandbox counts as running."""
