"""Images and templates."""

from typing import Annotated

from pydantic import AfterValidator, Field

from sandlot.model.images import registry_endpoints
from sandlot.settings.values import Count, Gibibytes, Seconds, SettingsGroup, StringList


def _validate_registry(text: str) -> str:
    registry_endpoints(text)
    return text


def _validate_mirror(text: str) -> str:
    registry, equals, mirror = text.partition("=")
    if not equals:
        raise ValueError(f"{text[:80]!a} is not a mirror; write one like docker.io=mirror.example.com/hub")
    _validate_registry(registry)
    _validate_registry(mirror.partition("/")[0])
    return text.rstrip("/")


Registries = Annotated[
    StringList, AfterValidator(lambda texts: tuple(_validate_registry(it.lower()) for it in texts))
]
Mirrors = Annotated[
    StringList, AfterValidator(lambda texts: tuple(_validate_mirror(it.lower()) for it in texts))
]


class ImageSettings(SettingsGroup):
    """docs/guides/images.md and docs/guides/templates.md say what each one does."""

    registries_allowed: Registries = ()
    registries_private: Registries = ()
    registries_insecure: Registries = ()
    registry_mirrors: Mirrors = ()
    image_imports: bool = True
    image_retention: Annotated[Seconds, Field(gt=0)] = 7 * 86400
    max_image_gb: Gibibytes = 10
    quota_image_gb: Gibibytes = 20
    pull_timeout: Annotated[Seconds, Field(gt=0)] = 1800
    max_pulls: Annotated[Count, Field(ge=1)] = 4

    build_timeout: Annotated[Seconds, Field(gt=0)] = 3600
    max_builds: Annotated[Count, Field(ge=1)] = 2
    max_templates: Count = 50
    quota_pool: Count = 4
