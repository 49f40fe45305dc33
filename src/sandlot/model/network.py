"""What a sandbox may reach."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Policy:
    pass


@dataclass(frozen=True, slots=True)
class PolicyRequest:
    """A policy as a caller asks for it."""

    name: str | None = None
