"""Input validation. Each check raises Invalid with the field's name and how to fix it."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from uuid import UUID

from sandlot.model.errors import Forbidden, Invalid
from sandlot.model.identity import Caller, Scope
from sandlot.model.sandbox import External

MAX_ARGUMENT = 128 * 1024 - 1  # the kernel's limit for one argument or variable
MAX_ARGUMENTS = 256 * 1024
MAX_ENVIRONMENT = 128 * 1024 - 1
MAX_PATH = 4095
MAX_LABELS = 64
MAX_SECONDS = 10 * 365 * 86400
MIN_DISK_MB = 16
MIN_MEMORY_MB = 32

_NAME = re.compile(r"[a-z0-9](?:[a-z0-9-]{0,61}[a-z0-9])?")


def require_scope(caller: Caller, scope: Scope) -> None:
    if scope not in caller.scopes:
        raise Forbidden(f"this needs the scope {scope}, which the key lacks.", code="missing_scope")


def require_operator(caller: Caller) -> None:
    if not caller.is_operator:
        raise Forbidden("only the operator's key may do this.")


def check_range(field: str, value: float, minimum: float, maximum: float) -> None:
    if not minimum <= value <= maximum:
        raise Invalid(f"{field} must be from {minimum:.10g} to {maximum:.10g}.", field=field)


def check_seconds(field: str, value: float) -> None:
    if not 0 <= value <= MAX_SECONDS:
        raise Invalid(f"{field} must not be negative, nor more than ten years.", field=field)


def check_name(value: str, field: str = "name") -> None:
    if not _NAME.fullmatch(value):
        raise Invalid(
            f"{field} must be 1 to 63 lowercase letters, digits and inner hyphens, such as my-box-2.",
            field=field,
        )
    try:
        UUID(value.removeprefix("sb-"))
    except ValueError:
        return
    raise Invalid(f"{field} must not look like an id. Choose another.", field=field)


def check_text(field: str, value: str, maximum: int) -> None:
    """Validate a single line of text."""
    if len(value) > maximum or any(unicodedata.category(char) in ("Cc", "Cs") for char in value):
        raise Invalid(
            f"{field} must be at most {maximum} characters, with no control characters.", field=field
        )


def check_path(field: str, value: str) -> None:
    if not value or "\0" in value or len(value.encode()) > MAX_PATH:
        raise Invalid(f"{field} must be a path of 1 to {MAX_PATH} bytes, with no NUL.", field=field)


def check_user(value: str) -> None:
    check_text("user", value, 128)
    if not value:
        raise Invalid("user must be a name or a number, or be left out.", field="user")


def check_arguments(field: str, values: Sequence[str]) -> None:
    sizes = [len(value.encode()) for value in values]
    if not values or not values[0]:
        raise Invalid(f"{field} is empty. Name something to run.", field=field)
    if any("\0" in value for value in values):
        raise Invalid(f"{field} cannot hold a NUL. Pass such data on stdin.", field=field)
    if max(sizes) > MAX_ARGUMENT or sum(sizes) + 9 * len(sizes) > MAX_ARGUMENTS:
        raise Invalid(
            f"{field} is too long: under 128 KiB an argument and 256 KiB in all. Use stdin or a file.",
            field=field,
        )


def check_environment(values: Mapping[str, str]) -> None:
    for key, value in values.items():
        if not key or any(char in key for char in "=\0\n"):
            raise Invalid(
                f"env has the name {key[:64]!r}; a name is not empty and has no '=' or newline.", field="env"
            )
        if "\0" in value:
            raise Invalid(f"env.{key[:64]} cannot hold a NUL. Encode it, or use a file.", field="env")
    if sum(len(f"{key}={value}".encode()) + 9 for key, value in values.items()) > MAX_ENVIRONMENT:
        raise Invalid("env must be under 128 KiB in all. Put large values in a file.", field="env")


def check_labels(values: Mapping[str, str]) -> None:
    if len(values) > MAX_LABELS or "" in values:
        raise Invalid(f"labels takes at most {MAX_LABELS} entries, each with a name.", field="labels")
    for key, value in values.items():
        check_text("a name in labels", key, 128)
        check_text(f"labels.{key}", value, 1024)


def check_external(value: External) -> None:
    for part in "user_id", "project_id", "workspace_id":
        check_text(f"external.{part}", getattr(value, part), 256)
        if "," in getattr(value, part):
            raise Invalid(f"external.{part} must have no comma.", field=f"external.{part}")


def check_tenant_name(field: str, value: str) -> None:
    """Validate a principal or organisation name.

    A leading "@" is reserved for the operator and the system.
    """
    check_text(field, value, 256)
    if not value or value.startswith("@"):
        raise Invalid(f"{field} must not be empty, nor start with '@'.", field=field)


def split_relative_path(path: str) -> list[str]:
    """Split a relative path into components, rejecting any path that could leave its base directory.

    The base directory itself gives an empty list.
    """
    check_path("path", path or ".")
    if path.startswith("/") or ".." in path.split("/"):
        raise Invalid("path must be relative, with no '..' in it.", field="path")
    return [part for part in path.split("/") if part not in ("", ".")]
