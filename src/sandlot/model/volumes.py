"""Volumes, and where a sandbox has them."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Mount:
    path: str
