"""Every later release must read what an earlier release stored in a cluster. Never edit the dumps here."""

import json
from pathlib import Path
from uuid import UUID

from sandlot.model.events import EventQuery
from sandlot.model.identity import ApiKey
from sandlot.model.quota import Quota, TenantUsage
from sandlot.model.sandbox import SandboxQuery, State, Tier
from tests.store.samples import TEAM
from tests.support.waiting import eventually


async def test_objects_of_format_1_open(namespace, fast_reconcile):
    """Its replica died with an intent on one PVC, and before the events on another had reached the log."""
    for manifest in json.loads(Path(__file__).with_name("version-1.json").read_text()):
        namespace.admin.create(manifest)
    store = await namespace.store(cluster_timeout=5)
    sandbox = await store.by_name(TEAM, "work")
    assert [sandbox] == await store.find(SandboxQuery()) == [await store.by_idempotency_key(TEAM, "retry")]
    assert (sandbox.id, sandbox.state, sandbox.active_at) == (UUID(int=1), State.STOPPED, 50)
    assert (sandbox.spec.env, sandbox.spec.labels) == ({"TOKEN": "kept-secret"}, {"k": "v"})
    assert (sandbox.spec.network.allow, sandbox.clocks.hard_deadline) == (("example.com:443",), 86400)
    assert await store.tenant_usage(TEAM, Tier.EPHEMERAL) == TenantUsage(1, 100)
    assert await store.collection("quotas", Quota).all("org/") == {"org/acme": Quota(ephemeral=5)}
    assert (await store.collection("keys", ApiKey).get("digest")).owner == TEAM
    assert await store.collection("task-events", str).all("task/") == {"task/0": "long " * 20_000}
    await eventually(lambda: store.events(EventQuery(after=2)))
    events = [(each.id, each.type, each.state) for each in await store.events(EventQuery(TEAM))]
    assert events == [(1, "key.created", None), (2, "quota.set", None), (3, "sandbox.stopped", State.STOPPED)]

    async def reconciled():
        return namespace.names("PersistentVolumeClaim", "sandbox") == ["sandlot-machine"]

    await eventually(reconciled)
