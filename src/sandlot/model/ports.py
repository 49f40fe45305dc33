"""Which of a sandbox's ports can be reached from outside, and by whom."""

from dataclasses import dataclass
from uuid import UUID


@dataclass(frozen=True, slots=True)
class Port:
    port: int
    public: bool | None = None  # None inherits PreviewConfig.public
    wake: bool = True  # a request resumes the sandbox, if it has auto_resume


@dataclass(frozen=True, slots=True)
class PreviewConfig:
    public: bool = False
    ports: tuple[Port, ...] | None = None  # None is every port
    host_header: str = "localhost:${PORT}"  # the Host sent to the program; empty keeps the visitor's
    revocations: int = 0  # part of each token's signature, so incrementing it revokes all tokens

    def rule(self, port: int) -> Port | None:
        """Return the port's settings, or None if the port is not exposed."""
        if self.ports is None:
            return Port(port)
        return next((each for each in self.ports if each.port == port), None)

    def is_public(self, port: int) -> bool:
        rule = self.rule(port)
        return rule is not None and (self.public if rule.public is None else rule.public)


@dataclass(frozen=True, slots=True)
class PublishedPort:
    """A host port that is forwarded to a sandbox's port."""

    host_port: int
    port: int
    sandbox_id: UUID
    sandbox_created_at: float  # a sandbox id can be reused, even by another tenant
    # A listen address chosen by the operator, exempt from publish_range; empty means publish_address.
    address: str = ""


@dataclass(frozen=True, slots=True)
class PreviewEndpoint:
    """The public address of the preview listener."""

    scheme: str
    host: str | None  # None means the host name that the caller used for the API
    port: int | None


@dataclass(frozen=True, slots=True)
class PortMapping:
    port: int
    host_port: int
