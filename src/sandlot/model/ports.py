"""Which of a sandbox's ports can be reached from outside, and by whom."""

from dataclasses import dataclass
from uuid import UUID


@dataclass(frozen=True, slots=True)
class Port:
    port: int
    public: bool | None = None  # None is as the sandbox has it
    wake: bool = True  # if the sandbox has auto_resume


@dataclass(frozen=True, slots=True)
class PreviewConfig:
    public: bool = False
    ports: tuple[Port, ...] | None = None  # None is every port
    host_header: str = "localhost:${PORT}"  # the Host that the program sees; empty for the visitor's own
    revocations: int = 0  # tokens are signed over it

    def rule(self, port: int) -> Port | None:
        """None for a port that has no preview."""
        if self.ports is None:
            return Port(port)
        return next((each for each in self.ports if each.port == port), None)

    def is_public(self, port: int) -> bool:
        rule = self.rule(port)
        return rule is not None and (self.public if rule.public is None else rule.public)


@dataclass(frozen=True, slots=True)
class PublishedPort:
    """A port of the host that leads to a port of a sandbox."""

    host_port: int
    port: int
    sandbox_id: UUID
    sandbox_created_at: float  # an id can come back, even as another tenant's
    address: str = ""  # the operator's own choice, which publish_range does not limit; or publish_address


@dataclass(frozen=True, slots=True)
class PreviewEndpoint:
    """Where visitors find the preview listener."""

    scheme: str
    host: str | None  # None is the name by which a caller reached the API
    port: int | None


@dataclass(frozen=True, slots=True)
class PortMapping:
    port: int
    host_port: int
