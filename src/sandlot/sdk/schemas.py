"""The base class and parser for the server's responses."""

from functools import cache
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, TypeAdapter, ValidationError

from sandlot.sdk.errors import ServerError

T = TypeVar("T")


class Schema(BaseModel):
    """The base class of response models.

    Fields that a newer server adds are kept as attributes. States and similar values are plain strings, so
    new ones parse too.
    """

    model_config = ConfigDict(extra="allow", frozen=True, defer_build=True)


class Owner(Schema):
    """A tenant.

    Attributes:
        principal: The tenant's name.
        org: The tenant's organization, or empty.
    """

    principal: str
    org: str


@cache
def _adapter(schema: Any) -> TypeAdapter[Any]:
    return TypeAdapter(schema)


def parse(schema: type[T], data: bytes) -> T:
    kind: Any = schema
    try:
        value: T = _adapter(kind).validate_json(data)
    except ValidationError as error:
        problem = error.errors()[0]
        detail = f"{'.'.join(map(str, problem['loc'])) or 'its body'}: {problem['msg']}"
        message = f"the response is not what Sandlot sends ({detail}). Check the server's URL."
        raise ServerError(message, code="bad_answer") from None
    return value
