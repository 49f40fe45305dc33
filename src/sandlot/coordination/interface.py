"""The contract between the core and the other servers on its store. As it stands, it is that of one alone.

Work is done by whichever server is asked, under a lock that holds across all of them. What has to live in one
server's memory lives in the leader's, and a request that needs it is passed there.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass

from sandlot.coordination.locks import Locks
from sandlot.model.errors import Unavailable


class ForwardToReplica(BaseException):
    """Another server has to answer. The whole request is made again there, so raise it before any change.

    Like a cancellation, it passes every handler of errors.
    """

    def __init__(self, address: str | None) -> None:
        self.address = address  # None while no server has taken the work up


class ReplicaUnreachable(Unavailable):
    """Another server, which may have died a moment ago, did not reply."""


@dataclass(frozen=True, slots=True)
class LockCallbacks:
    """What goes with a kind of lock. Each is given the key, as text."""

    # Finishes or undoes what a holder left half done. The leader calls it, and holds the lock meanwhile.
    on_abandoned: Callable[[str], Awaitable[None]] | None = None
    # Entered while this server holds the lock and another urgently waits for it.
    on_urgent_wait: Callable[[str], AbstractContextManager[None]] | None = None


class Coordinator:
    replicated = (
        False  # whether other servers may be at work. If not, all that is half done was left by a crash.
    )

    async def open(self) -> None:
        """Join. Nothing is mended, and this server does not lead, before `elected` is called."""

    async def step_down(self) -> None:
        """Mend no more, and let go of the last locks. It may still write."""

    async def close(self) -> None:
        """Leave, if it had joined, and hand over at once."""

    def check_membership(self) -> None:
        """Raises Unavailable while this server cannot be sure that it is still a member."""

    async def wait_until_expelled(self) -> None:
        """Returns if the others have given this server up for dead. It must then end."""
        await asyncio.Event().wait()

    async def wait_until_elected(self) -> None:
        """Returns when this server is the leader, which it stays until it ends."""

    def begin_leading(self) -> None:
        """It has taken up the leader's work, and requests for that may come."""

    @property
    def is_leader(self) -> bool:
        return True

    def require_leader(self) -> None:
        """Raises Elsewhere unless this server is leading."""

    def locks(self, kind: str, callbacks: LockCallbacks | None = None) -> Locks:
        """The first call for a kind settles its duties. A key's `str` must be the same on every server."""
        return Locks()

    def register_handler(self, topic: str, reply: Callable[[str], Awaitable[float]]) -> None:
        """Say what this server replies when another asks."""

    async def query_peers(self, topic: str, subject: str) -> list[float]:
        """The reply of each other server. Raises Unanswered if one gives none."""
        return []
