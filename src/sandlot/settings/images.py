"""Settings for images and template builds."""

from typing import Annotated

from pydantic import AfterValidator, Field

from sandlot.model.images import registry_endpoints
from sandlot.settings.values import Seconds, SettingsGroup, StringList, setting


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
    """Images and builds."""

    registries_allowed: Registries = setting(
        (), "The only registries that tenants may pull from.", default_text="empty, which allows any registry"
    )
    registries_private: Registries = setting(
        (),
        "The registries that may be at a private address, or at the server's own. List their token and blob "
        "servers too.",
    )
    registries_insecure: Registries = setting(
        (), "Like `registries_private`, but these may also use plain HTTP or any TLS certificate."
    )
    registry_mirrors: Mirrors = setting(
        (),
        "Registry mirrors, each as `REGISTRY=MIRROR`, such as `docker.io=mirror.example.com/hub`. They are "
        "tried in order before the registry, and never receive its credentials.",
    )
    image_imports: bool = setting(
        True, "Whether tenants may import image archives. `registries_allowed` does not restrict imports."
    )
    image_retention: Annotated[Seconds, Field(gt=0)] = setting(
        7 * 86400,
        "How long unpinned images, cached build steps and uploaded build files are kept after their last "
        "use.",
    )
    pull_timeout: Annotated[Seconds, Field(gt=0)] = setting(1800, "The time limit for one image pull.")
    build_timeout: Annotated[Seconds, Field(gt=0)] = setting(
        3600,
        "The time limit for one template build. Time in the build queue does not count, but waiting for an "
        "image pull does.",
    )
