"""Recipe validation, and how a recipe overrides the defaults of its source."""

from dataclasses import replace
from typing import Any

from sandlot.core.limits import check_disk_size, check_limits, default_limits
from sandlot.core.sandboxes.startup_commands import check_program, check_startup
from sandlot.model import validation
from sandlot.model.builds import BuildOutput, Recipe
from sandlot.model.errors import Invalid
from sandlot.model.template_names import check_identifier
from sandlot.model.templates import Startup, Step
from sandlot.settings.schema import Settings

_MAX_STEPS = 200


def check_recipe(recipe: Recipe, settings: Settings) -> None:
    if recipe.image and recipe.template:
        raise Invalid("a template starts from an image or from a template, not both.", field="template")
    if len(recipe.steps) > _MAX_STEPS:
        raise Invalid(f"a template may have {_MAX_STEPS} steps. Combine some steps.", field="steps")
    for number, step in enumerate(recipe.steps, 1):
        try:
            check_step(step)
        except Invalid as error:
            raise Invalid(f"step {number}: {error}", field="steps") from None
    check_startup(recipe.startup)
    check_limits(replace(default_limits(settings), **_limits(recipe)), settings)
    if recipe.disk_mb is not None:
        check_disk_size(recipe.disk_mb, settings)


def check_step(step: Step) -> None:
    validation.check_environment(step.env)
    if step.user or step.kind == "user":
        validation.check_user(step.user)
    if step.kind == "run":
        check_program("run", step.command)
    if step.kind in ("workdir", "copy"):
        validation.check_path("to" if step.kind == "copy" else "workdir", step.path)
    if step.kind == "copy":
        check_identifier("context", step.files)
        validation.check_range("the number of sources", len(step.sources), 1, 100)
        validation.check_range("mode", step.mode or 0, 0, 0o7777)
        for source in step.sources:
            validation.check_path("copy", source)


def apply_recipe_overrides(parent: BuildOutput, recipe: Recipe, settings: Settings) -> BuildOutput:
    limits, requested, startup = parent.limits, recipe.startup, parent.startup
    if overrides := _limits(recipe):
        limits = replace(limits or default_limits(settings), **overrides)
    if requested.start:  # the parent's ready check applied only to the parent's command
        startup = replace(requested, main=startup.main)
    elif requested.ready or requested.ready_port:
        startup = replace(startup, ready=requested.ready, ready_port=requested.ready_port)
    if requested.ready_timeout != Startup().ready_timeout:
        startup = replace(startup, ready_timeout=requested.ready_timeout)
    startup = replace(startup, main=requested.main or startup.main)
    image = replace(parent.image, runtime=recipe.runtime or parent.image.runtime)
    return replace(
        parent, image=image, limits=limits, disk_mb=recipe.disk_mb or parent.disk_mb, startup=startup
    )


def _limits(recipe: Recipe) -> dict[str, Any]:
    overrides = {name: getattr(recipe, name) for name in ("cpu", "memory_mb", "shm_mb", "max_processes")}
    return {name: value for name, value in overrides.items() if value is not None}
