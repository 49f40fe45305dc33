"""A tenant's secret, and the ways that it reaches a sandbox. The store keeps these as JSON."""

import base64
import re
from dataclasses import dataclass, field

from sandlot.model import validation
from sandlot.model.identity import Caller, Owner, Scope

MAX_PER_REQUEST = 32
_ID = re.compile(r"(?:cred-)?([0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12})")


@dataclass(frozen=True, slots=True)
class Secret:
    """What is sealed. It has a value, variables or both."""

    value: str = field(default="", repr=False)
    variables: dict[str, str] = field(default_factory=dict, repr=False)


@dataclass(frozen=True, slots=True)
class FileDelivery:
    path: str
    owner: str = ""  # the sandbox's user if empty
    mode: int = 0o600


@dataclass(frozen=True, slots=True)
class AsHeader:
    host: str
    name: str = "Authorization"
    format: str = "Bearer {value}"


@dataclass(frozen=True, slots=True)
class Delivery:
    """Where the value goes. It never changes, so no one can turn a header into something that enters."""

    variable: str = ""
    file: FileDelivery | None = None
    header: AsHeader | None = None


@dataclass(frozen=True, slots=True)
class Credential:
    id: str
    owner: Owner
    name: str
    created_at: float
    updated_at: float
    delivery: Delivery = Delivery()
    kind: str = ""  # another API's word for its type, which means nothing to the core
    sealed: str = field(default="", repr=False)  # a Secret, as JSON
    version: int = 0  # how many secrets it has had
    variables: tuple[str, ...] = ()  # the names of all that it sets
    username: str = ""
    labels: dict[str, str] = field(default_factory=dict)
    expires_at: float | None = None

    def expired(self, now: float) -> bool:
        return self.expires_at is not None and self.expires_at <= now

    def environment(self, secret: Secret) -> dict[str, str]:
        return secret.variables | ({self.delivery.variable: secret.value} if self.delivery.variable else {})

    def login(self, secret: Secret) -> tuple[str, str]:
        """Hosts that take a token for a password mostly ignore the name. GitHub's apps want this one."""
        return self.username or "x-access-token", secret.value

    def basic_auth(self, secret: Secret) -> str:
        return base64.b64encode(":".join(self.login(secret)).encode()).decode()

    def header_value(self, secret: Secret) -> str:
        assert self.delivery.header
        text = self.delivery.header.format.replace("{basic}", self.basic_auth(secret))
        return text.replace("{value}", secret.value)


@dataclass(frozen=True, slots=True)
class CredentialUpdate:
    """None leaves a thing as it is."""

    secret: Secret | None = None
    username: str | None = None
    labels: dict[str, str] | None = None
    expires_at: float | None = None  # 0 for never


def require_scopes(caller: Caller) -> None:
    """To use a credential is as good as to read it, and to change one is to act in its sandboxes."""
    validation.require_scope(caller, Scope.WRITE)
    validation.require_scope(caller, Scope.EXEC)


def parse_id(ref: str) -> str | None:
    return f"cred-{match[1]}" if (match := _ID.fullmatch(ref)) else None
