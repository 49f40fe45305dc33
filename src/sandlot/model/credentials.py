"""Credentials: a tenant's secrets, and how they are delivered to a sandbox. Stored as JSON."""

import base64
import re
from dataclasses import dataclass, field

from sandlot.model import validation
from sandlot.model.identity import Caller, Owner, Scope

MAX_PER_REQUEST = 32
_ID = re.compile(r"(?:cred-)?([0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12})")


@dataclass(frozen=True, slots=True)
class Secret:
    """The encrypted part of a credential: a value, environment variables, or both."""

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
    """How the value is delivered.

    This is immutable, so nobody can change a header secret into one that the sandbox can read.
    """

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
    kind: str = ""  # a compatible API's name for its type; the core ignores it
    sealed: str = field(default="", repr=False)  # a Secret, as encrypted JSON
    version: int = 0  # incremented each time the secret is set
    variables: tuple[str, ...] = ()  # names of all the environment variables that it sets
    username: str = ""
    labels: dict[str, str] = field(default_factory=dict)
    expires_at: float | None = None

    def expired(self, now: float) -> bool:
        return self.expires_at is not None and self.expires_at <= now

    def environment(self, secret: Secret) -> dict[str, str]:
        return secret.variables | ({self.delivery.variable: secret.value} if self.delivery.variable else {})

    def login(self, secret: Secret) -> tuple[str, str]:
        """Return the user name and password.

        Most hosts ignore the name when the password is a token, but GitHub Apps need this default.
        """
        return self.username or "x-access-token", secret.value

    def basic_auth(self, secret: Secret) -> str:
        return base64.b64encode(":".join(self.login(secret)).encode()).decode()

    def header_value(self, secret: Secret) -> str:
        assert self.delivery.header
        text = self.delivery.header.format.replace("{basic}", self.basic_auth(secret))
        return text.replace("{value}", secret.value)


@dataclass(frozen=True, slots=True)
class CredentialUpdate:
    """Changes to a credential. A field of None is left unchanged."""

    secret: Secret | None = None
    username: str | None = None
    labels: dict[str, str] | None = None
    expires_at: float | None = None  # 0 for never


def require_scopes(caller: Caller) -> None:
    """Require the write and exec scopes.

    A caller who can use a credential can read it, and changing one affects the sandboxes that have it.
    """
    validation.require_scope(caller, Scope.WRITE)
    validation.require_scope(caller, Scope.EXEC)


def parse_id(ref: str) -> str | None:
    return f"cred-{match[1]}" if (match := _ID.fullmatch(ref)) else None
