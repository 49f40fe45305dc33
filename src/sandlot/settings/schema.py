"""Every setting. Each is a TOML key, and a variable of the same name in capitals after `SANDLOT_`."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, SecretStr

from sandlot.settings import paths, units


def _from_text(parse: Callable[[str], Any]) -> BeforeValidator:
    def convert(value: Any) -> Any:
        if isinstance(value, bool):
            raise ValueError("true or false makes no sense here")
        return parse(value) if isinstance(value, str) else value

    return BeforeValidator(convert)


def _long_enough(secret: SecretStr) -> SecretStr:
    value = secret.get_secret_value()
    if len(value) < 8 or not value.isascii() or not value.isprintable() or " " in value:
        raise ValueError("a key needs at least 8 printable ASCII characters, and no spaces")
    return secret


Count = Annotated[int, _from_text(str.strip), Field(ge=0)]
Percent = Annotated[float, _from_text(lambda text: text.strip().removesuffix("%")), Field(ge=0, le=100)]
Seconds = Annotated[float, _from_text(units.seconds), Field(ge=0)]
Mebibytes = Annotated[int, _from_text(units.mebibytes), Field(ge=0)]
Gibibytes = Annotated[float, _from_text(lambda text: units.mebibytes(text, bare=1024) / 1024), Field(gt=0)]
Words = Annotated[tuple[str, ...], _from_text(lambda text: text.replace(",", " ").split())]
Location = Annotated[Path, AfterValidator(lambda path: Path(os.path.abspath(path.expanduser())))]


class Settings(BaseModel):
    """docs/settings.md says what each one does."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    # The server
    listen: Annotated[Words, Field(min_length=1)] = ("127.0.0.1:7070",)
    data_dir: Location = Field(default_factory=paths.default_data_dir)
    cache_dir: Location = Field(default_factory=paths.default_cache_dir)
    admin_key: Annotated[SecretStr, AfterValidator(_long_enough)] | None = None
    trust_loopback: bool = False
    event_retention: Annotated[Seconds, Field(gt=0)] = 30 * 86400
    max_events: Annotated[Count, Field(ge=1)] = 5_000_000

    # The local backend
    runtime: str = "runc"
    base_image: str | None = None
    pool_size: Count = 4

    # Sandboxes
    default_cpu: Annotated[float, _from_text(units.cpus), Field(ge=0.01)] = 2
    default_memory_mb: Annotated[Mebibytes, Field(ge=32)] = 2048
    default_max_processes: Annotated[Count, Field(ge=1)] = 1024
    default_disk_gb: Gibibytes = 5
    max_cpu: Annotated[float, _from_text(units.cpus), Field(ge=0.01)] = 64
    max_memory_mb: Annotated[Mebibytes, Field(ge=32)] = 16384
    max_processes: Annotated[Count, Field(ge=1, le=4_000_000)] = 8192
    max_disk_gb: Gibibytes = 20
    max_keepalive: Seconds = 86400
    stop_grace: Seconds = 10

    # The platform's default quota
    quota_persistent: Count = 1
    quota_ephemeral: Count = 3
    quota_disk_gb: Gibibytes = 20

    # Host pressure
    memory_floor_percent: Percent = 10
    memory_reap_percent: Percent = 5
    disk_floor_mb: Mebibytes = 1024
    disk_reap_mb: Mebibytes = 512
