"""The types of settings. Each accepts a TOML value, or the text of an environment variable."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import urlsplit

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, SecretStr

from sandlot.settings import paths, units


def from_text(parse: Callable[[str], Any]) -> BeforeValidator:
    def convert(value: Any) -> Any:
        if isinstance(value, bool):
            raise ValueError("this setting does not take true or false")
        return parse(value) if isinstance(value, str) else value

    return BeforeValidator(convert)


def _parse_path(value: Any) -> Path:
    if not isinstance(value, str | Path):
        raise ValueError('write a path in quotes, such as "/var/lib/sandlot"')
    return paths.expand(str(value))


def _validate_key(secret: SecretStr) -> SecretStr:
    value = secret.get_secret_value()
    if len(value) < 8 or not value.isascii() or not value.isprintable() or " " in value:
        raise ValueError("a key needs at least 8 printable ASCII characters, and no spaces")
    return secret


def _validate_http_url(text: str) -> str:
    parts = urlsplit(text)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0 or "@" in parts.netloc:
        raise ValueError("write a URL like https://example.com/path, with no user or password")
    return text


split_list = from_text(lambda text: text.replace(",", " ").split())

Count = Annotated[int, from_text(str.strip), Field(ge=0)]
Percent = Annotated[float, from_text(lambda text: text.strip().removesuffix("%")), Field(ge=0, le=100)]
Seconds = Annotated[float, from_text(units.parse_seconds), Field(ge=0)]
Mebibytes = Annotated[int, from_text(units.parse_mebibytes), Field(ge=0)]
Gibibytes = Annotated[
    float, from_text(lambda text: units.parse_mebibytes(text, bare=1024) / 1024), Field(gt=0)
]
StringList = Annotated[tuple[str, ...], split_list]
ExpandedPath = Annotated[Path, BeforeValidator(_parse_path)]
Cpus = Annotated[float, from_text(units.parse_cpus), Field(ge=0.01)]
Key = Annotated[SecretStr, AfterValidator(_validate_key)]
HttpUrl = Annotated[str, AfterValidator(_validate_http_url)]


def setting(default: Any, description: str, *, default_text: str | None = None) -> Any:
    """Declare a setting. Run scripts/docs after a change, to update the manual.

    Args:
        default: The default value, or a function that returns it.
        description: What the setting does, in Markdown.
        default_text: How the manual describes the default, if the value alone would not explain it.
    """
    extra: dict[str, Any] | None = {"default_text": default_text} if default_text else None
    if callable(default):
        return Field(default_factory=default, description=description, json_schema_extra=extra)
    return Field(default, description=description, json_schema_extra=extra)


class SettingsGroup(BaseModel):
    """The settings for one subject. The first line of a group's docstring is its heading in the manual."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
