"""Volumes."""

from typing import Self

from pydantic import BaseModel

from sandlot.api.native.wire import routes
from sandlot.api.web.shapes import Shape
from sandlot.model.volumes import Mount

router = routes("volumes")


class MountFields(Shape):
    """The fields of a create that concern volumes."""

    def mount_requests(self) -> tuple[Mount, ...]:
        return ()


class MountView(BaseModel):
    @classmethod
    def of(cls, mount: Mount) -> Self:
        return cls()
