"""The base class of request schemas, and readable validation errors."""

from collections.abc import Iterable, KeysView, Sequence
from functools import cache
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, model_validator
from pydantic_core import PydanticCustomError

from sandlot.model.errors import Invalid
from sandlot.model.suggestions import suggest_field

# Loose bounds that keep arithmetic safe. The core enforces the real limits.
Number = Annotated[float, Field(ge=-(10**15), le=10**15)]
Integer = Annotated[int, Field(ge=-(10**15), le=10**15)]

_VALIDATION_MESSAGES = {
    "string_type": "must be a string",
    "list_type": "must be a list",
    "bool_type": "must be true or false",
    "bool_parsing": "must be true or false",
    "missing": "is required",
    **dict.fromkeys(("int_type", "int_parsing", "int_from_float"), "must be a whole number"),
    **dict.fromkeys(("float_type", "float_parsing", "finite_number"), "must be a number"),
    **dict.fromkeys(("dict_type", "model_type", "model_attributes_type"), "must be a JSON object"),
}


class Schema(BaseModel):
    """A JSON object in a request. A null is treated as omitted, and unknown fields are rejected."""

    model_config = ConfigDict(strict=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _reject_unknown_and_drop_nulls(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        known = _field_names(cls)
        for name in data:
            if name not in known:
                # Compute the hint later: of thousands of such errors, only the first is reported.
                fields = {"name": name[:128], "known": known}
                raise PydanticCustomError("unknown_field", "unknown field", fields)
        return {name: value for name, value in data.items() if value is not None}


@cache
def _field_names(schema: type[Schema]) -> KeysView[str]:
    return dict.fromkeys(field.alias or name for name, field in schema.model_fields.items()).keys()


def unknown_field_error(name: str, known: Iterable[str], kind: str = "field") -> Invalid:
    name = name[:128]
    return Invalid(f"unknown {kind} {name!r}. {suggest_field(name, known)}", code="unknown_field", field=name)


def to_invalid_error(problems: Sequence[Any]) -> Invalid:
    """Convert the first pydantic error. The message omits the value, which may be a secret."""
    problem = problems[0]
    path = [str(part)[:128] for part in problem["loc"][1:]]
    if problem["type"] == "unknown_field":
        name = problem["ctx"]["name"]
        field, hint = ".".join([*path, name]), suggest_field(name, problem["ctx"]["known"])
        return Invalid(f"unknown field {field!r}. {hint}", code="unknown_field", field=field)
    field = ".".join(path) or "the body"
    text = problem["msg"].replace("Input should", "must").replace("Value error, ", "is wrong: ")
    return Invalid(f"{field} {_VALIDATION_MESSAGES.get(problem['type'], text).rstrip('.')}.", field=field)
