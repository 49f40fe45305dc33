"""Previews and exposed ports."""

from typing import Self

from pydantic import BaseModel

from sandlot.api.native.wire import routes
from sandlot.api.web.shapes import Shape
from sandlot.model.ports import Exposure

router = routes("ports")


class ExposureFields(Shape):
    """The fields of a create that concern ports."""

    def exposure(self) -> Exposure:
        return Exposure()


class ExposureView(BaseModel):
    @classmethod
    def of(cls, exposure: Exposure) -> Self:
        return cls()
