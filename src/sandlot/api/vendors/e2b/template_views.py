"""This API's views of templates and builds."""

import math
from dataclasses import dataclass
from uuid import UUID

from sandlot.api.common.times import format_time
from sandlot.api.vendors.e2b.formats import Json
from sandlot.api.vendors.e2b.views import ENVD_VERSION
from sandlot.core.images.service import BUILTINS
from sandlot.core.sandboxes.service import default_disk_mb, default_limits
from sandlot.model.builds import DEFAULT_TAG, Build, BuildState, Recipe, Template
from sandlot.settings.schema import Settings

_STATUSES = {BuildState.FAILED: "error", BuildState.CANCELLED: "error"}
_NO_BUILD = UUID(int=0)
_EPOCH = "1970-01-01T00:00:00Z"  # clients require dates, which a built-in template lacks


def status(build: Build) -> str:
    return _STATUSES.get(build.state, build.state)


def maximums(recipe: Recipe) -> Json:
    both = {"maxCpuCount": recipe.max_cpu, "maxMemoryMB": recipe.max_memory_mb}
    return {name: value for name, value in both.items() if value}


def _resources(settings: Settings, recipe: Recipe, build: Build | None = None) -> Json:
    product = build.product if build else None
    limits = (product and product.limits) or default_limits(settings)
    return maximums(recipe) | {
        "cpuCount": math.ceil(recipe.cpu or limits.cpu),
        "memoryMB": recipe.memory_mb or limits.memory_mb,
        "diskSizeMB": recipe.disk_mb or (product and product.disk_mb) or default_disk_mb(settings),
        "envdVersion": ENVD_VERSION,
    }


def current_tags(template: Template, build: Build) -> list[str]:
    """Return a build's tags. Until the build is ready, these are the requested tags."""
    if build.state is not BuildState.READY:
        return list(build.tags)
    return [tag for tag, id in template.tags.items() if id == build.id]


def build_view(settings: Settings, template: Template, build: Build) -> Json:
    return _resources(settings, build.recipe, build) | {
        "buildID": build.id,
        "status": status(build),
        "tags": current_tags(template, build),
        "createdAt": format_time(build.created_at),
        "updatedAt": format_time(build.ended_at or build.created_at),
        **({"finishedAt": format_time(build.ended_at)} if build.ended_at else {}),
    }


@dataclass(frozen=True, slots=True)
class Usage:
    """A template's use by the caller's existing sandboxes. Deleted sandboxes are not counted."""

    count: int = 0
    latest: float | None = None


def _common_fields(name: str, usage: Usage) -> Json:
    return {
        "names": [name],
        "aliases": [name],
        "createdBy": None,
        "spawnCount": usage.count,
        "lastSpawnedAt": format_time(usage.latest) if usage.latest else None,
    }


def template_view(settings: Settings, template: Template, builds: list[Build], usage: Usage) -> Json:
    """Format a template. `builds` must be sorted newest first."""
    default = next((it for it in builds if it.id == template.tags.get(DEFAULT_TAG)), None)
    latest = next((it for it in builds if DEFAULT_TAG in current_tags(template, it)), None)
    latest = latest or next(iter(builds), None)
    shown = default or latest
    return {
        **_common_fields(template.name, usage),
        **_resources(settings, shown.recipe if shown else Recipe(), shown),
        "templateID": template.id,
        "buildID": shown.id if shown else _NO_BUILD,
        "buildStatus": status(latest) if latest else "waiting",
        "buildCount": len(builds),
        "public": False,
        "isDefault": False,
        "description": template.description,
        "createdAt": format_time(template.created_at),
        "updatedAt": format_time(template.updated_at),
        **({"defaultBuild": build_view(settings, template, default)} if default else {}),
    }


def builtin_view(settings: Settings, name: str, usage: Usage) -> Json:
    builtin = BUILTINS.get(name)  # `base` has no entry
    return {
        **_common_fields(name, usage),
        **_resources(settings, builtin.recipe if builtin else Recipe()),
        "templateID": name,
        "buildID": _NO_BUILD,
        "buildStatus": "ready",
        "buildCount": 0,
        "public": True,
        "isDefault": True,
        "description": builtin.description if builtin else "The default template.",
        "createdAt": _EPOCH,
        "updatedAt": _EPOCH,
    }
