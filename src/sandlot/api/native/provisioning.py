"""Provisioning, as a create asks for it and a sandbox shows it."""

from typing import Self

from pydantic import BaseModel

from sandlot.api.web.shapes import Shape
from sandlot.model.provisioning import Provisioning


class ProvisioningFields(Shape):
    credential_catalog: list[str] = []

    def provisioning_request(self) -> Provisioning:
        return Provisioning(tuple(self.credential_catalog))


class ProvisioningView(BaseModel):
    @classmethod
    def of(cls, provisioning: Provisioning) -> Self:
        return cls()
