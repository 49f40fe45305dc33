"""Retention limits for metric samples and runs, on a fake clock."""

from types import SimpleNamespace

import pytest

from sandlot.core.context import Context
from sandlot.core.events import Events
from sandlot.core.exec import run_store
from sandlot.core.exec.run_store import RunStore
from sandlot.core.monitoring.metrics import IDLE_SAMPLE_STRIDE, Metrics
from sandlot.core.records import SandboxRecords
from sandlot.model import ids
from sandlot.model.events import Event
from sandlot.model.guest import Chunk, OutputStream
from sandlot.model.identity import Owner
from sandlot.model.runs import Run
from sandlot.model.sandbox import Image, Limits, Sandbox, Spec, State, Tier, Timers
from sandlot.model.usage import Usage
from sandlot.settings.schema import Settings
from sandlot.store.sqlite import SqliteStore

SPEC = Spec("base", Image("digest"), Tier.EPHEMERAL, 16, Limits(2, 64, 8), "user", "/", {}, {}, False)


@pytest.fixture
async def context(clock, tmp_path):
    async def usage(machine):
        return Usage(cpu_seconds=clock.now if machine == "busy" else 1)

    store = SqliteStore(tmp_path / "db")
    yield Context(Settings(), store, SimpleNamespace(usage=usage), clock)
    await store.close()


async def test_idle_sandboxes_are_sampled_less_often_and_old_samples_expire(context, clock):
    metrics = Metrics(context, SandboxRecords(context), Events(context))
    event = Event("sandbox.started", clock.now, Owner("a"), "a")
    busy, idle = (
        Sandbox(ids.new_id(), name, Owner("a"), name, SPEC, State.RUNNING, Timers(), 0, 0, 0)
        for name in ("busy", "idle")
    )

    async def let_pass(seconds):
        for _ in range(seconds // 10):
            clock.now += await metrics.sample_all()

    for sandbox in busy, idle:
        await context.store.save(sandbox, [event])
    await let_pass(3000)
    assert [sample.cpu_percent for sample in metrics.history(busy)] == [50] * 91
    assert len(metrics.history(idle)) == pytest.approx(91 / IDLE_SAMPLE_STRIDE, abs=1)
    await context.store.remove(busy.id, [event])
    await let_pass(910)
    assert metrics.history(busy) == []


async def test_a_tenants_oldest_output_is_evicted_and_old_runs_expire(context, clock, monkeypatch):
    monkeypatch.setattr(run_store, "MAX_TENANT_OUTPUT", 25_000)
    archive, names = RunStore(context), ["b1", "a1", "a2", "a3"]
    for name in names:
        clock.now += 1
        run = Run(name, Owner(name[0]), ids.new_id(), 0, output_bytes=10_000, ended_at=clock.now)
        await archive.finish(
            run, [Chunk(0, OutputStream.STDOUT, bytes(10_000))], Event("run.ended", 0, run.owner, "a")
        )
    assert [name for name in names if await archive.output(name)] == ["b1", "a2", "a3"]

    archive = RunStore(context)
    assert await archive.open() == []
    clock.now += context.settings.run_retention - 1
    await archive.trim()
    assert [name for name in names if await archive.get(name) or await archive.output(name)] == ["a3"]
