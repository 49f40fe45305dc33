"""OCI image references, registry logins and pull progress."""

import re
from dataclasses import dataclass, field
from typing import Self

from sandlot.model.errors import Invalid

DOCKER_HUB = "docker.io"

_HOST = re.compile(r"([a-z0-9](?:[a-z0-9.-]*[a-z0-9])?|\[[0-9a-f:]+\])(?::([1-9][0-9]{0,4}))?")
_PART = r"[a-z0-9]+(?:(?:\.|__?|-+)[a-z0-9]+)*"
_NAME = re.compile(rf"({_PART}(?:/{_PART})*)(?::(\w[\w.-]{{0,127}}))?(?:@(sha256:[0-9a-f]{{64}}))?", re.ASCII)


@dataclass(frozen=True, slots=True)
class Login:
    username: str
    password: str = field(repr=False)


@dataclass(frozen=True, slots=True)
class ImageRequest:
    """An image to pull. It may hold a password, so it is never stored."""

    reference: str
    login: Login | None = None
    credential: str | None = None  # the id or name of a stored login


def registry_endpoints(registry: str) -> list[tuple[str, int]]:
    """Return the (host, port) pairs to try for `host` or `host:port`. Raises ValueError."""
    match = _HOST.fullmatch(registry)
    if not match or int(match[2] or 0) > 65535:
        raise ValueError(f"{registry[:80]!a} is not a registry; write one like ghcr.io or 10.0.0.5:5000")
    return [(match[1].strip("[]"), port) for port in ([int(match[2])] if match[2] else [443, 80])]


@dataclass(frozen=True, slots=True)
class ImageReference:
    registry: str
    repository: str
    version: str  # ":tag" or "@digest"

    @classmethod
    def parse(cls, text: str) -> Self:
        """Parse as Docker does: a digest overrides a tag, and the defaults are Docker Hub and `latest`."""
        invalid = Invalid(
            f"{text[:100]!a} is not an image's name. Write one like python:3.12, ghcr.io/acme/tool:v1 "
            "or alpine@sha256:..., with no scheme in front.",
            code="bad_reference",
            field="image",
        )
        first, slash, rest = text.partition("/")
        has_registry = slash and ("." in first or ":" in first or first == "localhost")
        registry, name = (first.lower(), rest) if has_registry else (DOCKER_HUB, text)
        if len(text) > 500 or not (match := _NAME.fullmatch(name)):
            raise invalid
        try:
            registry_endpoints(registry)
        except ValueError:
            raise invalid from None
        if registry in (f"index.{DOCKER_HUB}", f"registry-1.{DOCKER_HUB}"):
            registry = DOCKER_HUB
        repository = f"library/{match[1]}" if registry == DOCKER_HUB and "/" not in match[1] else match[1]
        return cls(registry, repository, f"@{match[3]}" if match[3] else f":{match[2] or 'latest'}")

    def __str__(self) -> str:
        return f"{self.registry}/{self.repository}{self.version}"


@dataclass(slots=True)
class Progress:
    phase: str = "downloading"  # then "unpacking"
    downloaded_bytes: int = 0
    unpacked_bytes: int = 0
