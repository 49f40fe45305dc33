import asyncio

import pytest

from sandlot.core.images.builtin_templates import BUILTINS, Builtin
from sandlot.model.builds import BuildRequest, BuildState, Recipe
from sandlot.model.templates import Step
from tests.support.core import ROOT, open_core


@pytest.mark.slow
async def test_creates_and_a_build_all_wait_for_one_build(monkeypatch):
    recipe = Recipe(steps=(Step("run", "cat /proc/sys/kernel/random/uuid > file"),))
    monkeypatch.setitem(BUILTINS, "slow", Builtin("", recipe))
    async with open_core() as world:
        build = await world.core.templates.build(ROOT, "child", BuildRequest(Recipe(template="slow")))
        made = await asyncio.gather(*(world.create(template="slow") for _ in range(2)))
        build = await world.core.templates.get_build(ROOT, "child", build.id, wait=True)
        assert build.state is BuildState.READY
        made.append(await world.create(template="child"))
        assert len({await world.out(id, "cat file") for id in made}) == 1
