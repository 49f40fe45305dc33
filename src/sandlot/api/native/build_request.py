"""The request body of a template build."""

import math
from dataclasses import replace
from typing import Annotated

from pydantic import Field

from sandlot.api.common.schemas import Integer, Number, Schema
from sandlot.api.native.images import ImageFields
from sandlot.api.native.network import NetworkBody, policy_request
from sandlot.model import dockerfile
from sandlot.model.builds import BuildRequest, Recipe, TemplateUpdate
from sandlot.model.errors import Invalid
from sandlot.model.templates import Program, Startup, Step

# Each kind of step, and the fields that may go with it.
_STEP_OPTIONS = {
    "run": {"user"},
    "copy": {"to", "context", "owner", "mode"},
    "env": set(),
    "workdir": set(),
    "user": set[str](),
}


def _program(value: str | list[str]) -> Program:
    return value if isinstance(value, str) else tuple(value)


class StepBody(Schema):
    """A build step. Set one of `run`, `copy`, `env`, `workdir` and `user`."""

    run: str | list[str] = Field("", description="A shell command, or a list of arguments.")
    copy_: str | list[str] = Field("", alias="copy", description="Paths or patterns in the uploaded files.")
    env: dict[str, str] = {}
    workdir: str = ""
    user: str = Field("", description="Alone, the user of later steps. With `run`, of this step only.")
    to: str = ""
    context: str = Field("", description="Overrides the build's `context` for this step.")
    owner: str = ""
    mode: Annotated[str, Field(pattern="^[0-7]{3,4}$", examples=["755"])] | None = None
    force: bool = False

    def step(self, number: int, context: str) -> Step:
        given = {name.rstrip("_") for name in self.model_fields_set} - {"force"}
        kind = next((kind for kind in _STEP_OPTIONS if kind in given), None)
        if not kind:
            raise Invalid(f"step {number} needs one of {', '.join(_STEP_OPTIONS)}.", field="steps")
        if extra := given - {kind} - _STEP_OPTIONS[kind]:
            raise Invalid(f"step {number}: {min(extra)} cannot be used with {kind}.", field="steps")
        if kind == "copy":
            sources = (self.copy_,) if isinstance(self.copy_, str) else tuple(self.copy_)
            mode, files = int(self.mode, 8) if self.mode else None, self.context or context
            return Step("copy", "", self.owner, {}, self.to, files, sources, mode, force=self.force)
        return Step(kind, _program(self.run), self.user, self.env, self.workdir, force=self.force)  # type: ignore[arg-type]


class TemplateChanges(Schema):
    pool_size: Integer | None = Field(None, description="The warm pool size for the tag `default`.")
    description: str | None = None
    labels: dict[str, str] | None = None

    def to_update(self) -> TemplateUpdate:
        return TemplateUpdate(self.pool_size, self.description, self.labels)


class BuildBody(TemplateChanges, ImageFields):
    name: str = Field(description="The template's name, or `name:tag`.")
    tags: list[str] = []
    wait: bool = Field(False, description="Respond only when the build has ended.")
    force: bool = Field(False, description="Ignore the build cache.")

    template: str = Field("", description="A base template, instead of `image`.")
    dockerfile: str = Field(
        "", description="A Dockerfile's text. It sets the image, and runs before `steps`."
    )
    build_args: dict[str, str] = {}
    context: str = Field("", description="The name of the uploaded files that steps copy from.")
    steps: list[StepBody] = []
    build_network: NetworkBody | None = None

    start: str | list[str] = Field("", description="A background command to run at each start.")
    ready: str = Field("", description="A shell command. Each start waits until it succeeds.")
    ready_port: Integer = Field(0, description="Each start waits until this port is listening.")
    ready_timeout_seconds: Number = Startup().ready_timeout
    main: list[str] = []

    cpu: Number | None = None
    memory_mb: Integer | None = None
    shm_mb: Integer | None = None
    max_processes: Integer | None = None
    disk_gb: Number | None = None
    runtime: str = Field("", description="`runsc` runs the build and the template's sandboxes on gVisor.")
    policy: str = ""
    network: NetworkBody | None = None

    def to_build_request(self) -> BuildRequest:
        first, registry = self._base_recipe(), self.registry.request("")
        start = _program(self.start) or first.startup.start
        recipe = replace(
            first,
            steps=(*first.steps, *(it.step(number, self.context) for number, it in enumerate(self.steps, 1))),
            startup=Startup(tuple(self.main), start, self.ready, self.ready_port, self.ready_timeout_seconds),
            runtime=self.runtime,
            cpu=self.cpu,
            memory_mb=self.memory_mb,
            shm_mb=self.shm_mb,
            max_processes=self.max_processes,
            disk_mb=None if self.disk_gb is None else math.ceil(self.disk_gb * 1024),
        )
        networks = policy_request(self.policy or None, self.network), policy_request(None, self.build_network)
        return BuildRequest(recipe, registry.login, registry.credential, *networks, self.force)

    def _base_recipe(self) -> Recipe:
        if not self.dockerfile:
            if self.build_args:
                raise Invalid("build_args requires a dockerfile. Add one, or use env.", field="build_args")
            return Recipe(self.image if self.image_request() else "", self.template)
        if self.image or self.template:
            raise Invalid(
                "a dockerfile names its own image. Leave image and template out.", field="dockerfile"
            )
        return dockerfile.parse_dockerfile(self.dockerfile, self.build_args, self.context)
