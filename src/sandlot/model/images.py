"""OCI images, as callers name them."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class ImageRequest:
    reference: str
