"""Runs a request once for each `Idempotency-Key`, and repeats its response to a retry.

A sandbox create does not use this. Its key is stored in the sandbox's record, in the same write.
"""

import hashlib
import hmac
import json
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from sandlot.core.context import Context
from sandlot.core.encryption import decrypt, derive_key, encrypt
from sandlot.model import validation
from sandlot.model.errors import Conflict
from sandlot.model.identity import Caller

_RETENTION = 24 * 3600  # seconds
_SWEEP_INTERVAL = 3600


@dataclass(frozen=True, slots=True)
class _StoredResponse:
    fingerprint: str
    encrypted_response: str  # it may contain tokens
    created_at: float


class IdempotentRequests:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._responses = context.store.collection("idempotent-responses", _StoredResponse)
        self._locks = context.coordinator.locks("idempotency-keys")

    def start_sweeping(self) -> None:
        self._context.sweeper.register(self._sweep, _SWEEP_INTERVAL)

    async def run(self, caller: Caller, key: str, request: str, handle: Callable[[], Awaitable[str]]) -> str:
        """Return the response of `handle`, now or from an earlier call. A failure is not remembered."""
        validation.check_text("Idempotency-Key", key, 256)
        settings, owner = self._context.settings, caller.owner
        name = hashlib.sha256(json.dumps([owner.principal, owner.org, key]).encode()).hexdigest()
        # With the scopes, so that a weaker API key cannot obtain a stronger one's tokens.
        message = json.dumps([request, sorted(caller.scopes)]).encode()
        fingerprint = hmac.digest(derive_key(settings, "idempotency"), message, "sha256").hex()

        async def run_once() -> str:
            async with self._locks.hold(name):
                if not (stored := (await self._responses.read_consistent(name)).get(name)):
                    response = await handle()
                    stored = _StoredResponse(fingerprint, encrypt(settings, response), self._context.now())
                    await self._responses.put(name, stored)
            if stored.fingerprint != fingerprint:
                problem = "this Idempotency-Key was used for another request. Use a new key."
                raise Conflict(problem, code="idempotency_conflict")
            return decrypt(settings, stored.encrypted_response)

        return await self._context.tasks.shield(run_once())

    async def _sweep(self) -> None:
        for name, stored in (await self._responses.all()).items():
            if stored.created_at + _RETENTION < self._context.now():
                await self._responses.delete(name)
