"""The profile script in the layer over an image."""

from pathlib import Path

from sandlot.agent.login_shells import PROFILE, SCRIPT
from sandlot.backends.local.network.network_layer import resolve_in_root


def layer_files(image: Path) -> dict[str, str]:
    return {PROFILE.lstrip("/"): SCRIPT} if (image / resolve_in_root(image, "etc/profile")).is_file() else {}
