"""Converts between a template spec and the core's recipe."""

import json
from typing import Any, Literal

from pydantic import ValidationError

from sandlot.api.common.schemas import Integer
from sandlot.api.vendors.sandbox0 import network
from sandlot.api.vendors.sandbox0.errors import unsupported_error
from sandlot.api.vendors.sandbox0.formats import Json
from sandlot.api.vendors.sandbox0.network import CamelSchema, PolicyBody
from sandlot.core.sandboxes.service import default_limits
from sandlot.model import validation
from sandlot.model.builds import Build, BuildRequest, Recipe, Template, TemplateUpdate
from sandlot.model.errors import Invalid
from sandlot.model.network import PolicyRequest
from sandlot.model.templates import Step
from sandlot.settings import units
from sandlot.settings.schema import Settings

BASE = "base"

_LABEL = "sandbox0.spec."  # numbered labels hold chunks of the submitted spec, without env vars
_CHUNK_SIZE, _MAX_CHUNKS = 1000, 32


def mebibytes(field: str, quantity: str) -> int | None:
    """Parse a quantity to MiB. As in Kubernetes, a plain number means bytes."""
    try:
        return units.parse_mebibytes(quantity, bare=2**-20) if quantity else None
    except ValueError as error:
        raise Invalid(f"{field}: {error}.", field=field) from None


def _cpus(field: str, quantity: str) -> float | None:
    try:
        return units.parse_cpus(quantity) if quantity else None
    except ValueError as error:
        raise Invalid(f"{field}: {error}.", field=field) from None


class Resources(CamelSchema):
    cpu: str = ""
    memory: str = ""
    ephemeral_storage: str = ""


class Variable(CamelSchema):
    name: str
    value: str = ""


class Container(CamelSchema):
    image: str = ""
    resources: Resources = Resources()
    env: list[Variable] = []
    image_pull_policy: Literal["IfNotPresent", ""] = ""
    security_class: Literal["privileged", ""] = ""  # root and sudo work, as on Sandbox0
    security_context: dict[str, Any] = {}


class Pool(CamelSchema):
    min_idle: Integer = 0
    max_idle: Integer = 0


class Lifecycle(CamelSchema, alias_generator=None):
    defaultTTL: Integer = 0
    idleTimeout: Integer = 0
    maxTTL: Integer = 0
    preStop: dict[str, Any] = {}


class TemplateSpec(CamelSchema):
    description: str = ""
    display_name: str = ""
    tags: list[str] = []
    main_container: Container = Container()
    env_vars: dict[str, str] = {}
    network: PolicyBody | None = None
    pool: Pool = Pool()
    lifecycle: Lifecycle = Lifecycle()
    # Accepted only if empty.
    sidecars: list[Any] = []
    pod: dict[str, Any] = {}
    public: bool = False
    allowed_teams: list[str] = []
    runtime_class_name: str = ""
    cluster_id: str = ""
    ephemeral_mounts: list[Any] = []

    def to_build_request(self) -> BuildRequest:
        container, resources = self.main_container, self.main_container.resources
        for field, what, given in (
            ("sidecars", "sidecars", self.sidecars),
            ("pod", "settings of a Pod", self.pod),
            ("public", "sharing of templates", self.public),
            ("allowedTeams", "sharing of templates", self.allowed_teams),
            ("runtimeClassName", "choice of runtime for a template", self.runtime_class_name),
            ("clusterId", "choice of cluster", self.cluster_id),
            ("ephemeralMounts", "such mounts", self.ephemeral_mounts),
            ("mainContainer.securityContext", "security context", container.security_context),
            ("lifecycle.maxTTL", "cap on the ttl of a template's sandboxes", self.lifecycle.maxTTL),
            ("lifecycle.preStop", "hook before a stop", self.lifecycle.preStop),
        ):
            if given:
                raise unsupported_error(what, f"spec.{field}")
        if self.pool.max_idle and self.pool.max_idle < self.pool.min_idle:
            raise Invalid("pool.maxIdle must not be less than minIdle.", field="spec.pool.maxIdle")
        validation.check_seconds("lifecycle.defaultTTL", self.lifecycle.defaultTTL)
        validation.check_seconds("lifecycle.idleTimeout", self.lifecycle.idleTimeout)
        env = self.env_vars | {each.name: each.value for each in container.env}
        recipe = Recipe(
            image="" if container.image == BASE else container.image,
            steps=(Step("env", env=env),) if env else (),
            cpu=_cpus("resources.cpu", resources.cpu),
            memory_mb=mebibytes("resources.memory", resources.memory),
            disk_mb=mebibytes("resources.ephemeralStorage", resources.ephemeral_storage),
        )
        return BuildRequest(recipe, network=self.network.request() if self.network else PolicyRequest())

    def to_update(self, labels: dict[str, str]) -> TemplateUpdate:
        variables: Any = {"env_vars": True, "main_container": {"env"}}
        text = json.dumps(self.model_dump(by_alias=True, exclude_unset=True, exclude=variables))
        if len(text) > _CHUNK_SIZE * _MAX_CHUNKS:
            raise Invalid("spec may be at most 32 kB, apart from its variables.", field="spec")
        pieces = {
            f"{_LABEL}{at // _CHUNK_SIZE:02}": text[at : at + _CHUNK_SIZE]
            for at in range(0, len(text), _CHUNK_SIZE)
        }
        others = {name: value for name, value in labels.items() if not name.startswith(_LABEL)}
        return TemplateUpdate(self.pool.min_idle, self.description, others | pieces)


def stored_spec(template: Template) -> TemplateSpec:
    """Return the submitted spec. It is empty for a template that another API created."""
    text = "".join(value for name, value in sorted(template.labels.items()) if name.startswith(_LABEL))
    try:
        return TemplateSpec.model_validate_json(text)
    except ValidationError:
        return TemplateSpec()


def container_view(recipe: Recipe, settings: Settings, submitted: Resources) -> Json:
    """Format the container. Quantities appear as submitted, unless another API has changed them."""
    limits = default_limits(settings)
    resources = {
        "cpu": f"{recipe.cpu or limits.cpu:g}",
        "memory": f"{recipe.memory_mb or limits.memory_mb}Mi",
    }
    if recipe.disk_mb:
        resources["ephemeralStorage"] = f"{recipe.disk_mb}Mi"
    if submitted.cpu and _cpus("cpu", submitted.cpu) == recipe.cpu:
        resources["cpu"] = submitted.cpu
    if submitted.memory and mebibytes("memory", submitted.memory) == recipe.memory_mb:
        resources["memory"] = submitted.memory
    return {"image": recipe.image or recipe.template or BASE, "resources": resources}


def view(template: Template, build: Build | None, settings: Settings) -> Json:
    spec, recipe = stored_spec(template), build.recipe if build else Recipe()
    shown = spec.model_dump(by_alias=True, exclude_unset=True) | {
        "description": template.description,
        "mainContainer": container_view(recipe, settings, spec.main_container.resources),
        "envVars": {name: value for it in recipe.steps if it.kind == "env" for name, value in it.env.items()},
        "pool": {"minIdle": template.pool_size, "maxIdle": max(template.pool_size, spec.pool.max_idle)},
    }
    if build and build.product and build.product.network:
        shown["network"] = network.view(build.product.network, spec.network.notes() if spec.network else {})
    return shown
