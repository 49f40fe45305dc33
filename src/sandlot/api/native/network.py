"""Egress policies."""

from typing import Self

from pydantic import BaseModel

from sandlot.api.native.wire import routes
from sandlot.api.web.shapes import Shape
from sandlot.model.network import Policy, PolicyRequest

router = routes("network")


class NetworkBody(Shape):
    pass


def policy_request(name: str | None, body: NetworkBody | None) -> PolicyRequest:
    return PolicyRequest(name)


class NetworkView(BaseModel):
    @classmethod
    def of(cls, policy: Policy) -> Self:
        return cls()
