"""Which of a sandbox's ports can be reached from outside, and by whom."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Exposure:
    pass
