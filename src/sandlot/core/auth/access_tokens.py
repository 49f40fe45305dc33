"""Access tokens, which replace an API key for one sandbox. They are signed, and never stored."""

import asyncio
import re
import time
from collections.abc import Callable
from uuid import UUID

from sandlot.core.auth.signer import TokenSigner
from sandlot.core.context import Context
from sandlot.model.errors import QuotaExceeded, Unauthorized
from sandlot.model.identity import Caller, Scope
from sandlot.model.sandbox import Sandbox, SandboxQuery, State, not_found

_TOKEN = re.compile(r"sla_[A-Za-z0-9_-]{52}")
_SCOPE_BITS = {Scope.READ: 1, Scope.WRITE: 2, Scope.EXEC: 4, Scope.ATTACH: 8}
_MAX_RECENT_TOKENS = 256
_PAGE_SIZE = 50  # sandboxes searched before yielding to the event loop
_MAX_SEARCHES = 16
_SEARCH_COOLDOWN_FACTOR = 9  # after a failed search, wait this many times its duration


def _invalid_token() -> Unauthorized:
    return Unauthorized("this needs the sandbox's access token, as the header X-Access-Token.")


def _subject(sandbox: Sandbox) -> list[object]:
    # With the creation time, because a sandbox on a reattached disk reuses the id.
    return [sandbox.owner.principal, sandbox.owner.org, round(sandbox.created_at * 1000)]


class AccessTokens:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._signer = TokenSigner(context.settings, "access-tokens", "sla_", signature_bytes=22)
        self._recent: dict[str, None] = {}  # an ordered set
        self._search_lock = asyncio.Lock()
        self._searches = 0
        self._next_search_at = 0.0

    def issue(self, caller: Caller, sandbox: Sandbox) -> str:
        """Issue a token with the caller's scopes. It is deterministic, and lasts as long as the sandbox."""
        return self._remember(self._sign(sandbox, sum(_SCOPE_BITS[scope] for scope in caller.scopes)))

    async def verify(self, token: str, id: UUID | None = None) -> tuple[Caller, Sandbox]:
        """Return the token's caller, valid only for the returned sandbox. That must match `id`, if given."""
        if not _TOKEN.fullmatch(token):
            raise _invalid_token()
        claims = self._signer.unverified_claims(token)
        claimed, bits = UUID(bytes=claims[:16]), claims[16]
        if id not in (None, claimed):
            raise _invalid_token()
        sandbox = await self._context.store.get(claimed)
        if not sandbox or sandbox.state is State.DETACHED:
            raise not_found(claimed)
        if not self._signer.verify(token, _subject(sandbox)):
            raise _invalid_token()
        self._remember(token)
        return Caller(sandbox.owner, frozenset(it for it, bit in _SCOPE_BITS.items() if bits & bit)), sandbox

    async def is_running(self, id: UUID) -> bool:
        """Whether the sandbox runs: all that a client without a token may learn. This is not activity."""
        sandbox = await self._context.store.get(id)
        return sandbox is not None and sandbox.state is State.RUNNING

    async def search(self, fits: Callable[[str], bool], id: UUID | None = None) -> str | None:
        """Find the token that `fits`, such as the one that signed a URL. `fits` must be fast.

        Unauthenticated clients can trigger this, so failed searches get at most 10% of the time. A recently
        issued or used token is found without waiting for them.
        """
        if id:
            sandbox = await self._context.store.get(id)
            return self._search_sandboxes([sandbox] if sandbox else [], fits)
        if token := next(filter(fits, reversed(self._recent)), None):
            return token
        if self._searches >= _MAX_SEARCHES:
            raise QuotaExceeded(
                "too many signed URLs are being looked up. Try again.", code="too_many_searches"
            )
        self._searches += 1
        try:
            async with self._search_lock:
                await asyncio.sleep(self._next_search_at - time.monotonic())
                began = time.monotonic()
                if not (token := await self._search_all(fits)):
                    self._next_search_at = time.monotonic() + _SEARCH_COOLDOWN_FACTOR * (
                        time.monotonic() - began
                    )
                return token
        finally:
            self._searches -= 1

    async def _search_all(self, fits: Callable[[str], bool]) -> str | None:
        before = None
        while page := await self._context.store.find(SandboxQuery(before=before, limit=_PAGE_SIZE)):
            if token := self._search_sandboxes(page, fits):
                return token
            before = page[-1].created_at, page[-1].id
            await asyncio.sleep(0)
        return None

    def _search_sandboxes(self, sandboxes: list[Sandbox], fits: Callable[[str], bool]) -> str | None:
        every = range(sum(_SCOPE_BITS.values()), 0, -1)
        return next(filter(fits, (self._sign(it, bits) for it in sandboxes for bits in every)), None)

    def _sign(self, sandbox: Sandbox, bits: int) -> str:
        return self._signer.sign(sandbox.id.bytes + bytes([bits]), _subject(sandbox))

    def _remember(self, token: str) -> str:
        self._recent.pop(token, None)
        self._recent[token] = None
        if len(self._recent) > _MAX_RECENT_TOKENS:
            del self._recent[next(iter(self._recent))]
        return token
