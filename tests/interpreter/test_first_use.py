import pytest

from sandlot.core.templating.builtin_templates import BUILTINS, Builtin
from sandlot.core.templating.templates import Commission
from sandlot.model.builds import BuildState, Recipe
from sandlot.model.errors import Unavailable
from sandlot.model.templates import Step
from tests.support.core import ROOT, open_world


@pytest.mark.slow
async def test_a_create_is_told_of_the_build_and_a_build_waits_for_it(monkeypatch):
    recipe = Recipe(steps=(Step("run", "echo made > file"),))
    monkeypatch.setitem(BUILTINS, "slow", Builtin("", recipe, patience=0.001))
    async with open_world() as world:
        with pytest.raises(Unavailable, match="being built") as caught:
            await world.create(template="slow")
        assert (caught.value.code, caught.value.retry_after) == ("template_building", 1)
        build = await world.core.templates.build(ROOT, "child", Commission(Recipe(template="slow")))
        build = await world.core.templates.get_build(ROOT, "child", build.id, wait=True)
        assert build.state is BuildState.READY
        assert await world.out(await world.create(template="slow"), "cat file") == "made\n"
