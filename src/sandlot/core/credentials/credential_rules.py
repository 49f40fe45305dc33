"""Credential validation. Errors never include a secret value."""

import posixpath
from collections.abc import Sequence
from dataclasses import replace

from sandlot.core.network import policies
from sandlot.model import validation
from sandlot.model.credentials import Credential, Delivery, Secret, parse_id
from sandlot.model.errors import Invalid
from sandlot.model.network import PolicyRequest

MAX_SIZE = 64 << 10  # bytes of one credential's secrets


def check_name(name: str) -> None:
    validation.check_text("name", name, 128)
    if not name.strip() or parse_id(name):
        raise Invalid("name must not be empty, nor look like an id.", field="name")


def validate_delivery(delivery: Delivery) -> Delivery:
    """Validate a delivery, and return it with its host normalized."""
    if delivery.variable:
        _check_variable("variable", delivery.variable)
    if file := delivery.file:
        validation.check_path("file.path", file.path)
        if posixpath.basename(file.path) in ("", ".", "..") or file.path == "~":
            raise Invalid("file.path must name a file, such as ~/.netrc.", field="file.path")
        validation.check_text("file.owner", file.owner, 128)
        if not 0o400 <= file.mode <= 0o777:
            raise Invalid('file.mode must be from "0400" to "0777".', field="file.mode")
    if not (header := delivery.header):
        return delivery
    if "{value}" not in header.format and "{basic}" not in header.format:
        raise Invalid("header.format must hold {value} or {basic}.", field="header.format")
    return replace(
        delivery, header=replace(header, host=_validate_host(header.host, header.name, header.format))
    )


def check_secret(credential: Credential, secret: Secret) -> None:
    delivery = credential.delivery
    if not secret.value and (delivery != Delivery() or not secret.variables):
        raise Invalid("value must not be empty.", field="value")
    if (
        sum(len(text.encode()) for text in (secret.value, *secret.variables, *secret.variables.values()))
        > MAX_SIZE
    ):
        raise Invalid("value and variables must be at most 64 KiB together.", field="value")
    for name in secret.variables:
        _check_variable("variables", name)
    if delivery.variable in secret.variables:
        raise Invalid(
            f"variable and variables both set {delivery.variable}. Give it once.", field="variables"
        )
    for name, value in credential.environment(secret).items():
        if "\0" in value:
            field = "value" if name == delivery.variable else "variables"
            raise Invalid(f"{field}: a variable cannot hold a NUL. Encode it, or use a file.", field=field)
    if header := delivery.header:
        if delivery.variable or delivery.file or secret.variables:
            message = "a header's secret never enters a sandbox. Leave out variable, variables and file."
            raise Invalid(message, field="header")
        _validate_host(header.host, header.name, credential.header_value(secret))


def check_no_conflicts(credentials: Sequence[Credential], field: str) -> None:
    """Check that each credential has a delivery target, and that no two have the same one."""
    taken: dict[str, Credential] = {}
    for credential in credentials:
        file, header = credential.delivery.file, credential.delivery.header
        targets = [f"the variable {name}" for name in credential.variables]
        targets += [f"the file {posixpath.normpath(file.path)}"] if file else []
        targets += [f"the header {header.name.lower()} for {header.host}"] if header else []
        if not targets:
            message = f"{credential.name!r} has no variable, file or header, so a sandbox would get nothing."
            raise Invalid(f"{field}: {message} Create it with one.", field=field)
        for target in targets:
            if (other := taken.setdefault(target, credential)) is not credential:
                message = f"{other.name!r} and {credential.name!r} both set {target}. Leave one out."
                raise Invalid(f"{field}: {message}", field=field)


def _check_variable(field: str, name: str) -> None:
    validation.check_text(field, name, 256)
    if not name or "=" in name:
        raise Invalid(f"{field}: a variable's name is not empty, and has no '='.", field=field)


def _validate_host(host: str, name: str, value: str) -> str:
    try:
        [normalized] = policies.validate_headers(PolicyRequest(headers={host: {name: value}}))
    except Invalid as error:
        raise Invalid(error.message_for({"network.headers": "header"}), field="header") from None
    return normalized
