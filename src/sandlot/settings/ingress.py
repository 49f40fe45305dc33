"""The way in: TLS, previews and published ports."""

import re
from ipaddress import ip_address
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from sandlot.settings.values import Count, ExpandedPath, Seconds, SettingsGroup

MAX_TOKEN_TTL = 366 * 86400
DEFAULT_PREVIEW_PORTS = range(20000, 21000)

_NAME = r"[a-z0-9-]{1,63}(?:\.[a-z0-9-]{1,63})*"


def _validate_domain(text: str) -> str:
    name = text.lower().removeprefix("*.").strip(".")
    if not re.fullmatch(_NAME, name) or name.rpartition(".")[2].isdigit():
        raise ValueError("write a domain alone, such as preview.example.com; a port goes in preview_url")
    return name


def _validate_origin(text: str) -> str:
    match = re.fullmatch(rf"(https?://(?:{_NAME}|\[[0-9a-f:]+\])(?::([0-9]{{1,5}}))?)/?", text.lower())
    if not match or int(match[2] or 0) > 65535:
        raise ValueError("write a URL with no path, such as https://preview.example.com")
    return match[1]


def _validate_address(text: str) -> str:
    try:
        return str(ip_address(text.strip("[]")))
    except ValueError:
        raise ValueError("write an IP address, such as 127.0.0.1 or 0.0.0.0") from None


def _validate_port_range(text: str) -> str:
    match = re.fullmatch(r"([0-9]{1,5}) *- *([0-9]{1,5})", text)
    if not match or not 0 < int(match[1]) <= int(match[2]) < 65536:
        raise ValueError("write the first and the last port, such as 30000-30099")
    return text


def _validate_port_range_or_off(text: str) -> str:
    try:
        return text if text == "off" else _validate_port_range(text)
    except ValueError as error:
        raise ValueError(f'{error}, or "off"') from None


def port_range(span: str | None) -> range:
    first, _, last = ("1-0" if span in (None, "off") else str(span)).partition("-")
    return range(int(first), int(last) + 1)


class IngressSettings(SettingsGroup):
    """docs/guides/previews.md says what each one does."""

    tls_cert: ExpandedPath | None = None
    tls_key: ExpandedPath | None = None

    preview_listen: str | None = None
    preview_url: Annotated[str, AfterValidator(_validate_origin)] | None = None
    preview_domain: Annotated[str, AfterValidator(_validate_domain)] | None = None
    preview_ports: Annotated[str, AfterValidator(_validate_port_range_or_off)] | None = None
    preview_port_reuse_after: Seconds = 86400
    preview_token_ttl: Annotated[Seconds, Field(ge=1, le=MAX_TOKEN_TTL)] = 86400
    preview_start_wait: Seconds = 10
    max_inbound_connections: Annotated[Count, Field(ge=1)] = 256

    publish_range: Annotated[str, AfterValidator(_validate_port_range)] | None = None
    publish_address: Annotated[str, AfterValidator(_validate_address)] = "127.0.0.1"
    max_published_ports: Count = 8

    @model_validator(mode="after")
    def _check_tls_pair(self) -> Self:
        if bool(self.tls_cert) != bool(self.tls_key):
            raise ValueError("tls_cert and tls_key go together. Set both, or neither.")
        return self

    @property
    def publishable_ports(self) -> range:
        return port_range(self.publish_range)
