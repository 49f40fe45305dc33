"""The kinds of value that a setting can have. Each is read from TOML, or from the text of a variable."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, SecretStr

from sandlot.settings import paths, units


def from_text(parse: Callable[[str], Any]) -> BeforeValidator:
    def convert(value: Any) -> Any:
        if isinstance(value, bool):
            raise ValueError("true or false makes no sense here")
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


Count = Annotated[int, from_text(str.strip), Field(ge=0)]
Percent = Annotated[float, from_text(lambda text: text.strip().removesuffix("%")), Field(ge=0, le=100)]
Seconds = Annotated[float, from_text(units.parse_seconds), Field(ge=0)]
Mebibytes = Annotated[int, from_text(units.parse_mebibytes), Field(ge=0)]
Gibibytes = Annotated[
    float, from_text(lambda text: units.parse_mebibytes(text, bare=1024) / 1024), Field(gt=0)
]
StringList = Annotated[tuple[str, ...], from_text(lambda text: text.replace(",", " ").split())]
ExpandedPath = Annotated[Path, BeforeValidator(_parse_path)]
Cpus = Annotated[float, from_text(units.parse_cpus), Field(ge=0.01)]
Key = Annotated[SecretStr, AfterValidator(_validate_key)]


class SettingsGroup(BaseModel):
    """Settings on one subject. `Settings` joins the groups, flat."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
