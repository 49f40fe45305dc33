"""The local backend's images: each one unpacked tree, under its digest."""

from dataclasses import replace

from sandlot.backends.images import ImageStore
from sandlot.backends.local import network_layer
from sandlot.backends.local.layout import Layout
from sandlot.model.sandbox import Image
from sandlot.settings.schema import Settings


class LocalImages(ImageStore):
    def __init__(self, settings: Settings, layout: Layout, base: Image) -> None:
        self._base = base

    @property
    def base(self) -> Image:
        return replace(self._base, env=network_layer.ENV | self._base.env)
