"""What is put into a new sandbox before it counts as running."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Provisioning:
    credentials: tuple[str, ...] = ()

    @property
    def is_slow(self) -> bool:
        """Whether it runs anything that a caller would rather not wait for."""
        return False
