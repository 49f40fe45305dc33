"""Reading `run [IMAGE] PROGRAM...`: whether the first word names an image, and what to run in it."""

import re
from contextlib import suppress
from typing import TYPE_CHECKING

from sandlot.cli import interrupts, progress
from sandlot.cli.failures import Failure
from sandlot.sdk.errors import Forbidden, InvalidRequest, NotFound

if TYPE_CHECKING:
    from sandlot import Client, CreateOptions
    from sandlot.sdk.images import Image

_NAME = r"[a-z0-9][a-z0-9._-]*"
_REFERENCE = re.compile(rf"{_NAME}(:[0-9]+)?(/{_NAME})*(:[\w.-]+)?(@sha256:[0-9a-f]+)?")
# Docker Hub's best-known images that are no program of `base`. Any other bare name is pulled only with a tag,
# so that a misspelt program never runs a stranger's image.
_OFFICIAL_IMAGES = frozenset(
    [
        "almalinux",
        "alpine",
        "amazonlinux",
        "archlinux",
        "busybox",
        "caddy",
        "centos",
        "debian",
        "eclipse-temurin",
        "fedora",
        "golang",
        "hello-world",
        "httpd",
        "mariadb",
        "memcached",
        "mongo",
        "mysql",
        "nginx",
        "openjdk",
        "postgres",
        "rabbitmq",
        "redis",
        "registry",
        "rockylinux",
        "rust",
        "ubuntu",
    ]
)
# These are both an image and a program. They mean the image when one of its programs follows.
_PROGRAMS_OF = {
    "python": ("python", "python3", "pip"),
    "node": ("node", "npm", "npx", "yarn"),
    "ruby": ("ruby", "irb", "gem"),
    "php": ("php",),
    "gcc": ("gcc", "g++", "make"),
}
_SHELLS = ("sh", "bash", "/bin/sh", "/bin/bash")


def has_source(order: "CreateOptions") -> bool:
    return any(order.get(name) for name in ("template", "image", "snapshot"))


def names_image(argv: list[str], order: "CreateOptions", *, after_separator: bool) -> bool:
    """Whether the first word cannot be a program of a new `base` sandbox. This asks no server."""
    if not argv or has_source(order) or not _REFERENCE.fullmatch(word := argv[0]):
        return False
    if ":" in word:
        return True
    if after_separator or order.get("scripts"):
        return False
    if "/" in word:  # or a path from the working directory, if anything can be there
        has_files = any(order.get(name) for name in ("repositories", "mounts", "workdir"))
        return not has_files or bool(re.match(r"[^/]+\.(io|com|dev|org|aws)/", word))
    programs = (*_PROGRAMS_OF[word], *_SHELLS) if word in _PROGRAMS_OF else ()
    return word in _OFFICIAL_IMAGES or (len(argv) > 1 and argv[1] in programs)


def own_source(client: "Client", word: str) -> "CreateOptions | None":
    """The caller's template or stored image of this name."""
    if not _REFERENCE.fullmatch(word):
        return None
    if template := own_template(client, word):
        return {"template": template}
    with suppress(NotFound, InvalidRequest, Forbidden):
        client.images.get(word)
        return {"image": word}
    return None


def own_template(client: "Client", word: str) -> str | None:
    """As NAME or NAME:TAG. Docker's tag `latest` is our `default`."""
    name, _, tag = word.partition(":")
    if name == "base" and tag in ("", "latest"):
        return name
    if "/" not in word and "@" not in word:
        with suppress(NotFound, InvalidRequest, Forbidden):
            tags = client.templates.get(name).tags
            return name if not tag or (tag == "latest" and tag not in tags) else word
    return None


def program_in_image(client: "Client", order: "CreateOptions", arguments: list[str]) -> list[str]:
    """As in Docker: the ENTRYPOINT, and then the arguments or else the CMD."""
    image = _stored(client, order)
    entrypoint = (image and image.entrypoint) or []
    if arguments and arguments[0].startswith("-") and not entrypoint:
        raise Failure(f"{arguments[0]} is no program. Options go before the image.")
    return [*entrypoint, *arguments] if arguments else (image and image.command) or []


def _stored(client: "Client", order: "CreateOptions") -> "Image | None":
    """Pulled if need be. None where the server keeps no images, as on Kubernetes."""
    reference = order.get("image")
    if not reference:
        return None
    try:
        with suppress(NotFound):
            if (image := client.images.get(reference)).digest:
                return image
        with interrupts.handled(), progress.meter(reference) as meter:
            return client.images.pull(reference, registry=order.get("registry"), on_progress=meter.pull)
    except InvalidRequest as error:
        if error.code != "unsupported":
            raise
        return None
