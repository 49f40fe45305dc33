"""Who is calling, and who owns what."""

from dataclasses import dataclass
from enum import StrEnum


class Scope(StrEnum):
    READ = "read:sandbox"
    WRITE = "write:sandbox"
    EXEC = "exec:sandbox"
    ATTACH = "attach:sandbox"


@dataclass(frozen=True, slots=True)
class Owner:
    """A tenant. The same principal in two organisations is two tenants."""

    principal: str
    org: str = ""


# No key or token can name this principal, because the core rejects names that start with "@".
OPERATOR = Owner("@operator")


@dataclass(frozen=True, slots=True)
class Caller:
    owner: Owner
    scopes: frozenset[Scope] = frozenset(Scope)

    @property
    def name(self) -> str:
        return self.owner.principal

    @property
    def is_operator(self) -> bool:
        return self.owner == OPERATOR


@dataclass(frozen=True, slots=True)
class ApiKey:
    id: str
    digest: str  # SHA-256 of the key, which is not kept
    owner: Owner
    scopes: frozenset[Scope]
    created_at: float
    name: str = ""
