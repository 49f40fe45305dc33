"""Durations, sizes and CPU counts as people write them. Each raises ValueError with an example."""

import math
import re

_NUMBER = r"(\d+(?:\.\d*)?|\.\d+)"
_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400}
_DURATION_PART = re.compile(rf"{_NUMBER}\s*(ms|s|m|h|d)\s*", re.ASCII)
_SIZE = re.compile(rf"{_NUMBER}\s*(?:([kmgt])i?)?(b)?", re.ASCII)
_CPU = re.compile(rf"{_NUMBER}(m)?", re.ASCII)


def parse_seconds(text: str) -> float:
    """`90m`, `1h30m` or `500ms`. A bare number is seconds."""
    clean = " ".join(text.lower().split())  # with plain spaces for no-break ones
    if re.fullmatch(_NUMBER, clean, re.ASCII):
        clean += "s"
    if 0 < len(clean) <= 64 and not _DURATION_PART.sub("", clean):
        return sum(float(number) * _SECONDS[unit] for number, unit in _DURATION_PART.findall(clean))
    raise ValueError(f"{text[:64]!r} is not a duration; write one like 45s, 90m or 1h30m")


def parse_mebibytes(text: str, *, bare: float = 1) -> int:
    """`512M`, `2GiB` or `4Gi`, all in powers of 1024. A bare number counts in units of `bare` MiB."""
    match = _SIZE.fullmatch(" ".join(text.lower().split())) if len(text) <= 64 else None
    if not match:
        raise ValueError(f"{text[:64]!r} is not a size; write one like 512MiB or 2GiB")
    number, prefix, in_bytes = match.groups()
    unit = 1024.0 ** ("kmgt".index(prefix) - 1) if prefix else 2**-20 if in_bytes else bare
    return math.ceil(float(number) * unit)


def parse_cpus(text: str) -> float:
    """`1.5`, or `1500m` as Kubernetes writes it."""
    match = _CPU.fullmatch(text.strip()) if len(text) <= 64 else None
    if not match:
        raise ValueError(f"{text[:64]!r} is not a number of CPUs; write one like 1.5 or 1500m")
    return float(match[1]) / (1000 if match[2] else 1)
