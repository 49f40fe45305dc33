"""The part of a backend that keeps images."""

from abc import ABC, abstractmethod

from sandlot.model.sandbox import Image


class ImageStore(ABC):
    @property
    @abstractmethod
    def base(self) -> Image:
        """What the template `base` stands for now."""
