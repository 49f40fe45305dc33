"""The interface between the core and other replicas. The default methods implement a single server.

The replica that receives a request handles it, under a lock that all replicas respect. State that must live
in one process lives on the leader, and requests that need it are forwarded there.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass

from sandlot.coordination.locks import Locks
from sandlot.model.errors import Unavailable


class ForwardToReplica(BaseException):
    """Another replica must handle this request.

    The whole request is replayed there, so raise this before making any change. Like CancelledError, it is
    not caught by `except Exception`.
    """

    def __init__(self, address: str | None) -> None:
        self.address = address  # None while no replica has taken over the work


class ReplicaUnreachable(Unavailable):
    """Another replica did not reply. It may have just crashed."""


@dataclass(frozen=True, slots=True)
class LockCallbacks:
    """The callbacks for one kind of lock. Each receives the lock's key as a string."""

    # Completes or rolls back the work of a holder that crashed. The leader calls it while holding the lock.
    on_abandoned: Callable[[str], Awaitable[None]] | None = None
    # Entered while this replica holds the lock and another replica has an urgent wait for it.
    on_urgent_wait: Callable[[str], AbstractContextManager[None]] | None = None


class Coordinator:
    # Whether other replicas may be running. If not, all unfinished work was left by a crash.
    replicated = False

    async def open(self) -> None:
        """Join the replica group. Leading and recovery do not start before `wait_until_elected` is called."""

    async def step_down(self) -> None:
        """Stop recovery and release the remaining locks. This replica may still write."""

    async def close(self) -> None:
        """Leave the group, if joined, so that another replica can take over immediately."""

    def check_membership(self) -> None:
        """Raise Unavailable if this replica cannot be sure that it is still a member."""

    async def wait_until_expelled(self) -> None:
        """Return if the other replicas have declared this one dead. The process must then exit."""
        await asyncio.Event().wait()

    async def wait_until_elected(self) -> None:
        """Return when this replica is the leader. It stays the leader until it exits."""

    def begin_leading(self) -> None:
        """Declare that the leader's services have started, so this replica accepts requests for them."""

    @property
    def is_leader(self) -> bool:
        return True

    def require_leader(self) -> None:
        """Raise ForwardToReplica unless this replica is the leader."""

    def locks(self, kind: str, callbacks: LockCallbacks | None = None) -> Locks:
        """Return the locks of one kind.

        The first call for a kind sets its callbacks. `str(key)` must be the same on every replica.
        """
        return Locks()

    def register_handler(self, topic: str, handler: Callable[[str], Awaitable[float]]) -> None:
        """Set the function that answers other replicas' `query_peers` calls for a topic."""

    async def query_peers(self, topic: str, subject: str) -> list[float]:
        """Return every other replica's reply. Raise ReplicaUnreachable if any does not reply."""
        return []
