"""Parses `run [IMAGE] PROGRAM...`: whether the first word is an image, and what to run in it."""

import re
from contextlib import suppress
from typing import TYPE_CHECKING

from sandlot.cli import interrupts, progress
from sandlot.cli.errors import CliError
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
_IMAGE_PROGRAMS = {
    "python": ("python", "python3", "pip"),
    "node": ("node", "npm", "npx", "yarn"),
    "ruby": ("ruby", "irb", "gem"),
    "php": ("php",),
    "gcc": ("gcc", "g++", "make"),
}
_SHELLS = ("sh", "bash", "/bin/sh", "/bin/bash")


def has_source(create_options: "CreateOptions") -> bool:
    return any(create_options.get(name) for name in ("template", "image", "snapshot"))


def is_image_name(argv: list[str], create_options: "CreateOptions", *, after_separator: bool) -> bool:
    """Return whether the first word must be an image, not a program in `base`. No request is made."""
    if not argv or has_source(create_options) or not _REFERENCE.fullmatch(word := argv[0]):
        return False
    if ":" in word:
        return True
    if after_separator or create_options.get("scripts"):
        return False
    if "/" in word:  # could be a relative path, if the working directory can have files
        has_files = any(create_options.get(name) for name in ("repositories", "mounts", "workdir"))
        return not has_files or bool(re.match(r"[^/]+\.(io|com|dev|org|aws)/", word))
    programs = (*_IMAGE_PROGRAMS[word], *_SHELLS) if word in _IMAGE_PROGRAMS else ()
    return word in _OFFICIAL_IMAGES or (len(argv) > 1 and argv[1] in programs)


def find_source(client: "Client", word: str) -> "CreateOptions | None":
    """Return the caller's template or stored image with this name, as create options."""
    if not _REFERENCE.fullmatch(word):
        return None
    if template := find_template(client, word):
        return {"template": template}
    with suppress(NotFound, InvalidRequest, Forbidden):
        client.images.get(word)
        return {"image": word}
    return None


def find_template(client: "Client", word: str) -> str | None:
    """Return the matching template as NAME or NAME:TAG. Docker's tag `latest` means `default`."""
    name, _, tag = word.partition(":")
    if name == "base" and tag in ("", "latest"):
        return name
    if "/" not in word and "@" not in word:
        with suppress(NotFound, InvalidRequest, Forbidden):
            tags = client.templates.get(name).tags
            return name if not tag or (tag == "latest" and tag not in tags) else word
    return None


def program_in_image(client: "Client", create_options: "CreateOptions", arguments: list[str]) -> list[str]:
    """Return the ENTRYPOINT followed by the arguments, or else by the CMD, as Docker does."""
    image = _get_or_pull_image(client, create_options)
    if arguments and image and image.command and image.entrypoint is None:
        raise CliError(
            f"{image.reference} was stored by an earlier release, which did not record its ENTRYPOINT. "
            "Pull or import it again, or give --entrypoint."
        )
    entrypoint = (image and image.entrypoint) or []
    if arguments and arguments[0].startswith("-") and not entrypoint:
        raise CliError(f"{arguments[0]} is not a program. Options go before the image.")
    return [*entrypoint, *arguments] if arguments else (image and image.command) or []


def _get_or_pull_image(client: "Client", create_options: "CreateOptions") -> "Image | None":
    """Return the image, pulling it if needed. Return None if the server stores no images (Kubernetes)."""
    reference = create_options.get("image")
    if not reference:
        return None
    try:
        with suppress(NotFound):
            if (image := client.images.get(reference)).digest:
                return image
        with interrupts.handle_signals(), progress.reporter(reference) as reporter:
            return client.images.pull(
                reference, registry=create_options.get("registry"), on_progress=reporter.pull
            )
    except InvalidRequest as error:
        if error.code != "unsupported":
            raise
        return None
