"""Request and response schemas for provisioning."""

from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, Field

from sandlot.api.common.schemas import Integer, Number, Schema
from sandlot.api.native.fractional_numbers import Amount
from sandlot.core.provisioning.service import DEFAULT_TIMEOUT
from sandlot.model.provisioning import Provisioning, Repository, Script


class RepositoryBody(Schema):
    url: str
    destination: str = Field("", description="Default: the repository's name, in the working directory.")
    credential: str = Field("", description="The id or name of a token, a password or an SSH key.")
    branch: str = ""
    tag: str = ""
    commit: str = ""
    depth: Integer = Field(0, description="How many commits to fetch; 0 for all.")
    sparse_paths: list[str] = Field([], description="Check out only these directories and top-level files.")
    submodules: bool = False

    def request(self) -> Repository:
        return Repository(**self.model_dump() | {"sparse_paths": tuple(self.sparse_paths)})


class ScriptBody(Schema):
    command: str
    shell: str = Field("", description="A program that takes -c. By default bash, or else sh.")
    user: str = ""
    cwd: str = ""
    timeout_seconds: Number = 0

    def request(self) -> Script:
        return Script(self.command, self.shell, self.user, self.cwd, self.timeout_seconds)


def _string_shorthand(field: str, schema: type[Schema]) -> BeforeValidator:
    def convert(value: Any) -> Any:
        return {field: value} if isinstance(value, str) else value

    return BeforeValidator(convert, json_schema_input_type=schema | str)


class ProvisioningFields(Schema):
    credential_catalog: list[str] = Field([], description="Credentials for the sandbox, by id or name.")
    repositories: list[Annotated[RepositoryBody, _string_shorthand("url", RepositoryBody)]] = []
    scripts: list[Annotated[ScriptBody, _string_shorthand("command", ScriptBody)]] = []
    provisioning_timeout_seconds: Number = Field(
        0, description=f"For all the repositories and scripts together; {DEFAULT_TIMEOUT} if 0."
    )

    def provisioning_request(self) -> Provisioning:
        return Provisioning(
            tuple(self.credential_catalog),
            tuple(repository.request() for repository in self.repositories),
            tuple(script.request() for script in self.scripts),
            self.provisioning_timeout_seconds,
        )


class ProvisioningView(BaseModel):
    credentials: list[str] = Field(description="Credential ids.")
    repositories: list[Repository]
    scripts: int = Field(description="The number of scripts. Their text is never shown.")
    timeout_seconds: Amount

    @classmethod
    def from_record(cls, provisioning: Provisioning) -> Self:
        return cls(
            credentials=list(provisioning.credentials),
            repositories=list(provisioning.repositories),
            scripts=len(provisioning.scripts),
            timeout_seconds=provisioning.timeout,
        )
