"""Random walks over the lifecycle of real sandboxes, against a model of what each step should do."""

import asyncio
import math
from contextlib import AsyncExitStack, nullcontext
from dataclasses import dataclass, field

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from sandlot.model.errors import Conflict, NotFound, NotRunning, QuotaExceeded
from sandlot.model.identity import Caller, Owner
from sandlot.model.sandbox import SandboxQuery, State
from tests.support.core import open_core

TENANT = Caller(Owner("walker"))
QUOTA = 3
RUNNING, PAUSED, STOPPED, DETACHED = State.RUNNING, State.PAUSED, State.STOPPED, State.DETACHED

which = st.integers(0, 5)


@dataclass
class Model:
    id: object
    idle: float
    ttl: float
    hard_ttl: float
    auto_resume: bool
    state: State | None = RUNNING
    stop_at: float = math.inf
    pause_at: float = math.inf
    delete_at: float = math.inf
    lines: list = field(default_factory=list)

    def refresh(self, now):
        self.pause_at, self.delete_at = now + (self.ttl or math.inf), now + (self.hard_ttl or math.inf)

    def use(self, now):
        self.stop_at = now + (self.idle or math.inf)

    def wake(self, now):
        if self.state is not RUNNING:
            self.state = RUNNING
            self.use(now)
            if self.pause_at <= now:
                self.pause_at = now + self.ttl


class Lifecycle(RuleBasedStateMachine):
    def __init__(self, world, run):
        super().__init__()
        self.world, self.run, self.models = world, run, []
        self.expired_by_ttl = set()

    def teardown(self):
        self.run(self.world.clear())

    def pick(self, number):
        return self.models[number % len(self.models)]

    def call(self, name, model):
        """False if it is gone, which the call must then say too."""
        gone = model.state in (None, DETACHED)
        with pytest.raises(NotFound) if gone else nullcontext():
            self.run(getattr(self.world.core.sandboxes, name)(TENANT, model.id))
        return not gone

    def held(self):
        return [model for model in self.models if model.state not in (None, DETACHED)]

    @initialize(idle=st.sampled_from([0, 30]), ttl=st.sampled_from([0, 20]))
    def begin(self, idle, ttl):
        self.create(idle, ttl, 0, False)

    @rule(
        idle=st.sampled_from([0, 30]),
        ttl=st.sampled_from([0, 20, 50]),
        hard_ttl=st.sampled_from([0, 100]),
        auto_resume=st.booleans(),
    )
    def create(self, idle, ttl, hard_ttl, auto_resume):
        with pytest.raises(QuotaExceeded) if len(self.held()) == QUOTA else nullcontext():
            id = self.run(self.world.create(TENANT, idle, ttl, hard_ttl, auto_resume=auto_resume, disk_mb=64))
            self.models.append(model := Model(id, idle, ttl, hard_ttl, auto_resume))
            model.refresh(self.world.now)
            model.use(self.world.now)

    @rule(number=which)
    def start(self, number):
        if self.call("start", model := self.pick(number)):
            model.wake(self.world.now)

    @rule(number=which)
    def pause(self, number):
        model = self.pick(number)
        with pytest.raises(Conflict) if model.state is STOPPED else nullcontext():
            if self.call("pause", model) and model.state is RUNNING:
                model.state = PAUSED
                self.expired_by_ttl.discard(model.id)

    @rule(number=which, step=st.sampled_from([("stop", STOPPED), ("detach", DETACHED), ("delete", None)]))
    def end(self, number, step):
        if self.call(step[0], model := self.pick(number)):
            model.state = step[1]

    @precondition(lambda self: any(model.state is DETACHED for model in self.models))
    @rule()
    def reattach(self):
        old = next(model for model in self.models if model.state is DETACHED)
        with pytest.raises(QuotaExceeded) if len(self.held()) == QUOTA else nullcontext():
            self.run(self.world.create(TENANT, id=old.id))
            self.models[self.models.index(old)] = Model(old.id, 0, 0, 0, False, lines=old.lines)

    @rule(number=which)
    def refresh(self, number):
        if self.call("refresh", model := self.pick(number)):
            model.refresh(self.world.now)
            if model.state is PAUSED and model.id in self.expired_by_ttl:
                model.wake(self.world.now)

    @rule(number=which)
    def write(self, number):
        model = self.pick(number)
        line = str(len(model.lines))
        asleep = model.state is not RUNNING and not model.auto_resume
        refusal = NotFound if model.state in (None, DETACHED) else NotRunning if asleep else None
        with pytest.raises(refusal) if refusal else nullcontext():
            text = self.run(self.world.out(model.id, f"echo {line} >> log; cat log", TENANT))
            model.lines.append(line)
            assert text.split() == model.lines
            model.wake(self.world.now)
            model.use(self.world.now)

    @rule(seconds=st.sampled_from([10, 20, 70]))
    def wait(self, seconds):
        self.run(self.world.advance(seconds))
        for model in self.held():
            if model.delete_at <= self.world.now:
                model.state = None
            elif model.state is RUNNING and model.stop_at <= self.world.now:
                model.state = STOPPED
            elif model.state is RUNNING and model.pause_at <= self.world.now:
                model.state = PAUSED
                self.expired_by_ttl.add(model.id)

    @rule()
    def restart_the_server(self):
        self.run(self.world.close())
        self.run(self.world.open())

    @invariant()
    def records_match_the_model(self):
        found = self.run(self.world.core.sandboxes.find(TENANT, SandboxQuery(states=frozenset(State))))
        assert {each.id: each.state for each in found} == {
            each.id: each.state for each in self.models if each.state
        }


@pytest.mark.parametrize("walks", [10, pytest.param(80, marks=pytest.mark.slow)])
@pytest.mark.timeout(900)
def test_lifecycle_follows_its_model(walks):
    with asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
        stack = AsyncExitStack()
        world = runner.run(stack.enter_async_context(open_core()))
        try:
            options = settings(max_examples=walks, stateful_step_count=25)
            run_state_machine_as_test(lambda: Lifecycle(world, runner.run), settings=options)
        finally:
            runner.run(stack.aclose())
