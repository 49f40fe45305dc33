"""The create request body and this API's defaults."""

from typing import Any, Literal

from sandlot.api.common.schemas import Integer, Number, Schema
from sandlot.api.vendors.ciab.formats import Json
from sandlot.core.coding_agents.service import PROVIDERS
from sandlot.core.provisioning.service import MAX_TIMEOUT
from sandlot.model.errors import Invalid, NotFound, SandlotError, Unsupported, suggest
from sandlot.model.images import ImageRequest
from sandlot.model.network import PolicyRequest
from sandlot.model.ports import PortMapping
from sandlot.model.provisioning import MASK, Provisioning, Repository, Script
from sandlot.model.requests import CreateRequest
from sandlot.model.sandbox import Tier
from sandlot.model.tasks import AgentOptions, McpServer
from sandlot.model.volumes import Mount

_WORKDIR = "/workspace"
_STEP_TIMEOUT = 600

# Maps the core's field names to this API's.
_FIELD_NAMES = {
    "cpu": "resource_limits.cpu_cores",
    "memory_mb": "resource_limits.memory_mb",
    "max_processes": "resource_limits.max_processes",
    "disk_gb": "resource_limits.disk_mb, counted in GiB,",
    "env": "env_vars",
    "credential_catalog": "credentials",
    "repositories": "git_repos",
    "scripts": "provisioning_scripts",
    "provisioning_timeout_seconds": "timeout_secs",
    "network.allow": "network.allowed_hosts",
    "network.dns": "network.dns_servers",
    "path": "dest in volumes",
}


def translate_error(error: SandlotError) -> SandlotError:
    message = error.message_for(_FIELD_NAMES)
    if error.code == "unknown_credential":
        return NotFound(message, code="credential_not_found")
    return type(error)(message, code=error.code)


def _unsupported_error(field: str, advice: str = "Leave it out.") -> Unsupported:
    return Unsupported(f"{field} is not supported here. {advice}")


class ResourceLimits(Schema):
    cpu_cores: Number | None = None
    memory_mb: Integer | None = None
    disk_mb: Integer | None = None
    max_processes: Integer | None = None


class Network(Schema):
    enabled: bool = True
    allowed_hosts: list[str] = []
    dns_servers: list[str] = []

    def request(self) -> PolicyRequest:
        dns = tuple(self.dns_servers) or None
        if self.enabled and not self.allowed_hosts:
            return PolicyRequest(dns=dns)
        return PolicyRequest(default="deny", allow=tuple(self.allowed_hosts if self.enabled else ()), dns=dns)


class Volume(Schema):
    source: str
    dest: str
    read_only: bool = False

    def request(self) -> Mount:
        if self.source.startswith("/"):
            return Mount(self.dest, host_path=self.source, read_only=self.read_only)
        return Mount(self.dest, volume=self.source, read_only=self.read_only)


class Port(Schema):
    host_port: Integer
    container_port: Integer
    protocol: Literal["tcp"] = "tcp"


class GitRepo(Schema):
    url: str
    branch: str = ""
    tag: str = ""
    commit: str = ""
    dest_path: str = ""
    credential_id: str = ""
    depth: Integer = 0
    sparse_paths: list[str] = []
    submodules: bool = False
    strategy: Literal["clone"] = "clone"

    def request(self) -> Repository:
        same = self.model_dump(include={"url", "branch", "tag", "commit", "depth", "submodules"})
        return Repository(
            destination=self.dest_path,
            credential=self.credential_id,
            sparse_paths=tuple(self.sparse_paths),
            **same,
        )


class McpServerBody(Schema):
    name: str
    command: str
    args: list[str] = []
    env: dict[str, str] = {}


class AgentConfig(Schema):
    provider: str = ""
    model: str | None = None
    system_prompt: str | None = None
    max_tokens: Integer | None = None
    temperature: Number | None = None
    tools_enabled: bool = True
    allowed_tools: list[str] = []
    denied_tools: list[str] = []
    mcp_servers: list[McpServerBody] = []
    extra: dict[str, Any] = {}

    def options(self) -> AgentOptions:
        if self.temperature is not None or self.extra:
            raise _unsupported_error(f"agent_config.{'extra' if self.extra else 'temperature'}")
        servers = {it.name: McpServer(it.command, tuple(it.args), it.env) for it in self.mcp_servers}
        if len(servers) < len(self.mcp_servers):
            raise Invalid("agent_config.mcp_servers has a duplicate name. Give each server a unique name.")
        return AgentOptions(
            model=self.model or "",
            system_prompt=self.system_prompt or "",
            allowed_tools=(tuple(self.allowed_tools) or None) if self.tools_enabled else (),
            denied_tools=tuple(self.denied_tools),
            mcp_servers=servers,
            max_tokens=self.max_tokens,
        )


class CreateBody(Schema):
    agent_provider: str
    name: str | None = None
    image: str | None = None
    resource_limits: ResourceLimits | None = None
    persistence: Literal["ephemeral", "persistent"] = "ephemeral"
    network: Network | None = None
    env_vars: dict[str, str] = {}
    labels: dict[str, str] = {}
    volumes: list[Volume] = []
    ports: list[Port] = []
    git_repos: list[GitRepo] = []
    credentials: list[str] = []
    provisioning_scripts: list[str] = []
    timeout_secs: Integer | None = None
    agent_config: AgentConfig | None = None
    local_mounts: list[Any] = []
    runtime_backend: str | None = None

    def to_create_request(self) -> CreateRequest:
        """Convert to a core request. The name and notes are not set here."""
        if self.local_mounts:
            raise _unsupported_error("local_mounts", "Name the directory as a source in volumes.")
        if self.runtime_backend:
            raise _unsupported_error("runtime_backend", "The operator chooses the runtime.")
        limits = self.resource_limits or ResourceLimits()
        steps = len(self.git_repos) + len(self.provisioning_scripts)
        return CreateRequest(
            image=None if self.image in (None, "", "base") else ImageRequest(self.image or ""),
            tier=Tier(self.persistence),
            cpu=limits.cpu_cores,
            memory_mb=limits.memory_mb,
            disk_mb=limits.disk_mb,
            max_processes=limits.max_processes,
            user="root",
            workdir=_WORKDIR,
            env=self.env_vars,
            labels=self.labels,
            network=(self.network or Network()).request(),
            mounts=tuple(volume.request() for volume in self.volumes),
            provisioning=Provisioning(
                tuple(self.credentials),
                tuple(repository.request() for repository in self.git_repos),
                tuple(Script(text, "/bin/sh", timeout=_STEP_TIMEOUT) for text in self.provisioning_scripts),
                self.timeout_secs or min(steps * _STEP_TIMEOUT, MAX_TIMEOUT),
            ),
        )

    def mappings(self) -> list[PortMapping]:
        return [PortMapping(each.container_port, each.host_port) for each in self.ports]

    def options(self) -> AgentOptions:
        if self.agent_provider not in PROVIDERS:
            message = f"there is no such agent_provider. {suggest(self.agent_provider[:64], PROVIDERS)}"
            raise NotFound(message, code="agent_provider_not_found")
        config = self.agent_config or AgentConfig()
        if config.provider not in ("", self.agent_provider):
            raise Invalid("agent_config.provider must be the same as agent_provider.")
        return config.options()

    def redacted_spec(self) -> Json:
        """Return the request without any value that may be a secret."""
        spec = self.model_dump()
        spec["env_vars"] = dict.fromkeys(self.env_vars, MASK)
        spec["provisioning_scripts"] = [MASK] * len(self.provisioning_scripts)
        for server in spec["agent_config"]["mcp_servers"] if self.agent_config else ():
            server |= {"args": [MASK] * len(server["args"]), "env": dict.fromkeys(server["env"], MASK)}
        spec["git_repos"] = [each.model_dump(exclude_unset=True) for each in self.git_repos]
        return spec
