"""What a sandbox starts from, and the defaults that come with it."""

from dataclasses import dataclass, field

from sandlot.backends.images import ImageHold
from sandlot.model.images import ImageRequest
from sandlot.model.network import Policy
from sandlot.model.sandbox import Image, Limits
from sandlot.model.templates import Startup

NOT_PULLED = Image(digest="", user="", workdir="")


@dataclass(frozen=True, slots=True)
class SandboxOrigin:
    """A template, an image or a snapshot. A default of None is left to the image, or to the server."""

    image: Image = NOT_PULLED
    pull: ImageRequest | None = None  # how to get the image, if it is NOT_PULLED
    disk: str | None = None  # the backend's snapshot that the disk starts as a copy of
    memory_copied: bool = False  # that snapshot includes running processes
    hold: ImageHold | None = None  # prevents the image's removal until a machine uses it

    # For display only
    template: str = ""
    image_reference: str = ""
    snapshot: str = ""

    disk_mb: int | None = None
    limits: Limits | None = None
    user: str | None = None
    workdir: str | None = None
    env: dict[str, str] = field(default_factory=dict)
    network: Policy | None = None
    startup: Startup = field(default_factory=Startup)
