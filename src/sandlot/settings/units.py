"""Parsers for durations, sizes and CPU counts. Each raises a ValueError that includes a valid example."""

import math
import re

_NUMBER = r"(\d+(?:\.\d*)?|\.\d+)"
_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400}
_DURATION_PART = re.compile(rf"{_NUMBER}\s*(ms|s|m|h|d)\s*", re.ASCII)
_SIZE = re.compile(rf"{_NUMBER}\s*(?:([kmgt])i?)?(b)?", re.ASCII)
_CPU = re.compile(rf"{_NUMBER}(m)?", re.ASCII)


def parse_seconds(text: str) -> float:
    """Parse `90m`, `1h30m` or `500ms`. A number without a unit is in seconds."""
    clean = " ".join(text.lower().split())  # this also replaces no-break spaces
    if re.fullmatch(_NUMBER, clean, re.ASCII):
        clean += "s"
    if 0 < len(clean) <= 64 and not _DURATION_PART.sub("", clean):
        return sum(float(number) * _SECONDS[unit] for number, unit in _DURATION_PART.findall(clean))
    raise ValueError(f"{text[:64]!r} is not a duration; write one like 45s, 90m or 1h30m")


def parse_mebibytes(text: str, *, bare: float = 1) -> int:
    """Parse `512M`, `2GiB` or `4Gi`, in powers of 1024. A number without a unit is multiplied by `bare`."""
    match = _SIZE.fullmatch(" ".join(text.lower().split())) if len(text) <= 64 else None
    if not match:
        raise ValueError(f"{text[:64]!r} is not a size; write one like 512MiB or 2GiB")
    number, prefix, in_bytes = match.groups()
    unit = 1024.0 ** ("kmgt".index(prefix) - 1) if prefix else 2**-20 if in_bytes else bare
    return math.ceil(float(number) * unit)


def parse_cpus(text: str) -> float:
    """Parse `1.5`, or Kubernetes millicores such as `1500m`."""
    match = _CPU.fullmatch(text.strip()) if len(text) <= 64 else None
    if not match:
        raise ValueError(f"{text[:64]!r} is not a number of CPUs; write one like 1.5 or 1500m")
    return float(match[1]) / (1000 if match[2] else 1)
