"""The profile script in the layer over an image."""

from pathlib import Path

from sandlot.agent.login_shells import PROFILE, SCRIPT
from sandlot.backends.local.network_layer import resolved


def files(image: Path) -> dict[str, str]:
    return {PROFILE.lstrip("/"): SCRIPT} if (image / resolved(image, "etc/profile")).is_file() else {}
