"""The request body that creates a sandbox, and the native API's defaults."""

import math
from collections.abc import Callable
from typing import Annotated, Any, Literal
from uuid import UUID

from pydantic import BeforeValidator, Field

from sandlot.api.common.schemas import Integer, Number, Schema
from sandlot.api.native.formats import parse_ref
from sandlot.api.native.images import ImageFields
from sandlot.api.native.network import NetworkBody, policy_request
from sandlot.api.native.ports import ExposureFields
from sandlot.api.native.provisioning import ProvisioningFields
from sandlot.api.native.volumes import MountFields
from sandlot.model.errors import Invalid
from sandlot.model.requests import CreateRequest
from sandlot.model.sandbox import External, Tier, Timers
from sandlot.model.templates import MainOptions
from sandlot.settings import units

IDLE_MINUTES = 15
LIFETIME_HOURS = 24
DELETE_GRACE_SECONDS = 60  # seconds after `auto_delete_hours` have passed


def _number_or_quantity(parse: Callable[[str], float]) -> BeforeValidator:
    """Accept a number, or text with a unit. Cella's client sends "" to mean the default."""

    def convert(value: Any) -> Any:
        return (parse(value) if value else None) if isinstance(value, str) else value

    return BeforeValidator(convert, json_schema_input_type=float | str | None)


def _parse_quantity(text: str) -> float:
    """Parse a size into bytes. As in Kubernetes, a number with no unit is bytes."""
    return units.parse_mebibytes(text, bare=2**-20) << 20


def _mebibytes(size: float | None) -> int | None:
    return None if size is None else math.ceil(size / 2**20)


def check_mutually_exclusive(**given: object) -> None:
    names = [name for name, value in given.items() if value is not None]
    if len(names) > 1:
        raise Invalid(f"{' and '.join(names)} cannot be used together. Give only one.", field=names[-1])


class ExternalBody(Schema, frozen=True):
    user_id: str = ""
    project_id: str = ""
    workspace_id: str = ""


class MainOptionsBody(Schema, frozen=True):
    open_stdin: bool = Field(False, description="Keep the main command's standard input open.")
    terminal: bool = Field(False, description="Run the main command on a terminal.")
    auto_remove: bool = Field(False, description="Delete the sandbox when it stops, for whatever reason.")


class CreateBody(ImageFields, MountFields, ProvisioningFields, ExposureFields):
    id: str = Field("", description="The id of a sandbox deleted with `keep_disk`, to reuse its disk.")
    name: str = ""
    wait: bool | None = Field(
        None, description="Wait until it is running. Default: true, unless there are repositories or scripts."
    )
    template: str = ""
    snapshot: str = ""
    tier: Literal["ephemeral", "persistent", ""] = ""
    labels: dict[str, str] = {}
    external: ExternalBody = ExternalBody()

    env: dict[str, str] = {}
    user: str = ""
    workdir: str = ""
    main: list[str] = Field([], description="A command to run at each start. The sandbox stops when it ends.")
    main_options: MainOptionsBody | None = None
    policy: str = ""
    network: NetworkBody | None = None

    disk_gb: Number = 0
    cpu: Annotated[Number | None, _number_or_quantity(units.parse_cpus)] = None
    memory_mb: Integer | None = None
    memory: Annotated[Number | None, _number_or_quantity(_parse_quantity)] = Field(None, examples=["4Gi"])
    memory_high: Annotated[Number | None, _number_or_quantity(_parse_quantity)] = Field(
        None, examples=["3Gi"]
    )
    shm_mb: Integer | None = Field(None, description="The size of /dev/shm. By default, most of the memory.")
    max_processes: Integer | None = None

    auto_resume: bool = False
    auto_stop_minutes: Number = Field(IDLE_MINUTES, description="Stop when idle for this long; 0 for never.")
    ttl_seconds: Number = Field(0, description="Pause after this long; 0 for never.")
    hard_ttl_seconds: Number | None = Field(None, description="Delete after this long; 0 for never.")
    auto_delete_hours: Number = Field(0, description="Delete an ephemeral sandbox after this; 24 if 0.")
    ttl: Annotated[Number | None, _number_or_quantity(units.parse_seconds)] = Field(
        None, description="`auto_delete_hours` as a duration.", examples=["90m"]
    )

    def to_create_request(self) -> CreateRequest:
        check_mutually_exclusive(memory_mb=self.memory_mb, memory=self.memory)
        tier = Tier(self.tier or Tier.EPHEMERAL)
        return CreateRequest(
            id=self._id(),
            name=self.name or None,
            template=self.template or None,
            image=self.image_request(),
            snapshot=self.snapshot or None,
            tier=tier,
            disk_mb=math.ceil(self.disk_gb * 1024) if self.disk_gb else None,
            cpu=self.cpu,
            memory_mb=self.memory_mb if self.memory is None else _mebibytes(self.memory),
            memory_high_mb=_mebibytes(self.memory_high),
            shm_mb=self.shm_mb,
            max_processes=self.max_processes,
            user=self.user or None,
            workdir=self.workdir or None,
            env=self.env,
            labels=self.labels,
            external=External(self.external.user_id, self.external.project_id, self.external.workspace_id),
            auto_resume=self.auto_resume,
            network=policy_request(self.policy or None, self.network),
            exposure=self.exposure(),
            mounts=self.mount_requests(),
            provisioning=self.provisioning_request(),
            main=tuple(self.main),
            main_options=MainOptions(**self.main_options.model_dump()) if self.main_options else None,
            clocks=self._timers(tier),
        )

    def _id(self) -> UUID | None:
        id = parse_ref(self.id)
        if isinstance(id, UUID):
            return id
        if id:
            raise Invalid("id must be sb- and a UUID. To name the sandbox, set name.", field="id")
        return None

    def _timers(self, tier: Tier) -> Timers:
        hours = self.auto_delete_hours or None
        check_mutually_exclusive(
            hard_ttl_seconds=self.hard_ttl_seconds, auto_delete_hours=hours, ttl=self.ttl or None
        )
        idle = self.auto_stop_minutes * 60
        if self.hard_ttl_seconds is not None or tier is Tier.PERSISTENT:
            return Timers(idle, self.ttl_seconds, self.hard_ttl_seconds or 0)
        return Timers(
            idle, self.ttl_seconds, self.ttl or (hours or LIFETIME_HOURS) * 3600, DELETE_GRACE_SECONDS
        )
