"""Templates, and what a sandbox runs at each start."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Startup:
    main: tuple[str, ...] = ()  # the sandbox stops when this ends
