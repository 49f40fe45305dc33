"""The ground for what the server answers."""

from functools import cache
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, TypeAdapter, ValidationError

from sandlot.sdk.errors import ServerError

T = TypeVar("T")


class Schema(BaseModel):
    """Fields that a newer server adds are kept, as attributes. Its words, such as states, are plain text."""

    model_config = ConfigDict(extra="allow", frozen=True, defer_build=True)


class Owner(Schema):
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
        what = f"{'.'.join(map(str, problem['loc'])) or 'its body'}: {problem['msg']}"
        message = f"the answer is not what Sandlot sends ({what}). Check the server's URL."
        raise ServerError(message, code="bad_answer") from None
    return value
