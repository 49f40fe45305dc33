"""Records and events to put in a store."""

import secrets
from dataclasses import replace

from sandlot.model import ids
from sandlot.model.errors import QuotaExceeded
from sandlot.model.events import Event
from sandlot.model.identity import Owner
from sandlot.model.sandbox import Image, Limits, Sandbox, Spec, State, Tier, Timers

TEAM, OTHER = Owner("team", "acme"), Owner("team")
SPEC = Spec(
    template="base",
    image=Image("sha256:" + "0" * 64),
    tier=Tier.EPHEMERAL,
    disk_mb=100,
    limits=Limits(1.0, 512, 256),
    user="user",
    workdir="/workspace",
    env={},
    labels={},
    auto_resume=False,
)


def record(spec=None, **fields):
    """A stopped sandbox. `spec` has the fields of its spec that differ."""
    name, machine = f"box-{secrets.token_hex(4)}", secrets.token_hex(8)
    sandbox = Sandbox(
        ids.new_id(), name, TEAM, machine, replace(SPEC, **spec or {}), State.STOPPED, Timers(), 1.0, 1.0, 1.0
    )
    return replace(sandbox, **fields)


def event(type="test.happened", owner=TEAM, at=1000.0, sandbox_id=None, state=None, **data):
    return Event(type, at, owner, owner.principal, sandbox_id, state, data)


def at_most(sandboxes):
    def admit(held):
        if held.sandboxes >= sandboxes:
            raise QuotaExceeded("no room")

    return admit
