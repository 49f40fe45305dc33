"""The host programs that the server needs, and their package names on each distribution."""

import os
import shutil
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from enum import StrEnum

# Each package manager, and its arguments for a non-interactive install.
MANAGERS = {
    "apt-get": "install -y --no-install-recommends",
    "dnf": "install -y",
    "pacman": "-S --needed --noconfirm",
    "zypper": "--non-interactive install",
    "apk": "add",
}


class Feature(StrEnum):
    SERVER = "server"
    APT = "apt"  # building `base` from the host's apt sources
    ROOTLESS = "rootless"
    GVISOR = "gvisor"


@dataclass(frozen=True, slots=True)
class Requirement:
    program: str
    feature: Feature
    names: tuple[str | None, ...]  # in the order of MANAGERS; None if the distribution does not package it
    elsewhere: str = ""  # where to get it if it is not packaged

    def package(self, manager: str) -> str | None:
        return dict(zip(MANAGERS, self.names, strict=True))[manager]


REQUIREMENTS = (
    Requirement("runc", Feature.SERVER, ("runc",) * 5),
    Requirement("mkfs.ext4", Feature.SERVER, ("e2fsprogs",) * 5),
    Requirement("nft", Feature.SERVER, ("nftables",) * 5),
    Requirement("tar", Feature.SERVER, ("tar",) * 5),
    Requirement("skopeo", Feature.SERVER, ("skopeo",) * 5),
    Requirement("umoci", Feature.SERVER, ("umoci", None, "umoci", "umoci", "umoci"), "https://umo.ci"),
    Requirement("mmdebstrap", Feature.APT, ("mmdebstrap", None, None, None, None), "Debian"),
    Requirement(
        "newuidmap", Feature.ROOTLESS, ("uidmap", "shadow-utils", "shadow", "shadow", "shadow-subids")
    ),
    Requirement("runsc", Feature.GVISOR, ("runsc", None, None, None, None), "https://gvisor.dev"),
)


def search_path() -> str:
    return f"{os.environ.get('PATH', os.defpath)}:/usr/sbin:/sbin"


def is_installed(program: str) -> bool:
    path = shutil.which(program, path=search_path())
    return path is not None and not (program == "tar" and os.path.realpath(path).endswith("/busybox"))


def detect_manager() -> str | None:
    return next(filter(is_installed, MANAGERS), None)


def missing_requirements(features: Collection[Feature]) -> list[Requirement]:
    return [
        requirement
        for requirement in REQUIREMENTS
        if requirement.feature in features and not is_installed(requirement.program)
    ]


def install_command(manager: str, packages: Iterable[str]) -> list[str]:
    return [manager, *MANAGERS[manager].split(), *packages]


def install_hint(program: str) -> str:
    """Return a sentence that explains how to install a missing program."""
    name, found = os.path.basename(program), detect_manager()
    requirement = next((requirement for requirement in REQUIREMENTS if requirement.program == name), None)
    if not requirement:
        return f"Install {name}."
    if not found:
        return f"Install the package that provides {name}. On Debian it is {requirement.names[0]}."
    if not (package := requirement.package(found)):
        return f"Install {name} from {requirement.elsewhere}."
    return f"Install the package {package} ({' '.join(install_command(found, [package]))})."
