"""Settings for incoming traffic: TLS, previews and published ports."""

import re
from ipaddress import ip_address
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from sandlot.settings.values import Count, ExpandedPath, Seconds, SettingsGroup, setting

MAX_TOKEN_TTL = 366 * 86400
DEFAULT_PREVIEW_PORTS = range(20000, 21000)

_NAME = r"[a-z0-9-]{1,63}(?:\.[a-z0-9-]{1,63})*"


def _validate_domain(text: str) -> str:
    name = text.lower().removeprefix("*.").strip(".")
    if not re.fullmatch(_NAME, name) or name.rpartition(".")[2].isdigit():
        raise ValueError("write only a domain, such as preview.example.com; set a port in preview_url")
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
    """TLS, previews and published ports."""

    tls_cert: ExpandedPath | None = setting(
        None,
        "A PEM file with the certificate chain. When it is set, the APIs and previews serve only HTTPS. It "
        "is read when the server starts, and requires `tls_key`. For host-style previews, the certificate "
        "must cover `*.<preview_domain>`.",
    )
    tls_key: ExpandedPath | None = setting(None, "A PEM file with the private key for `tls_cert`.")
    preview_listen: str | None = setting(
        None,
        "The `HOST:PORT` of the preview listener. If it is not set, the server picks a free port at its "
        "first start, and reuses that port afterwards.",
        default_text="the host of the first `listen` address, on port 17070 if the API is on 7070",
    )
    preview_url: Annotated[str, AfterValidator(_validate_origin)] | None = setting(
        None,
        "The scheme, host and port that visitors use to reach the preview listener, if it is behind a "
        "reverse proxy or a port mapping. The proxy must forward the `Host` header. It must not be the API's "
        "origin.",
    )
    preview_domain: Annotated[str, AfterValidator(_validate_domain)] | None = setting(
        None,
        "A domain whose wildcard DNS record points at the preview listener. Each preview then gets its own "
        "subdomain.",
    )
    preview_ports: Annotated[str, AfterValidator(_validate_port_range_or_off)] | None = setting(
        None,
        "The range of host ports that give each preview its own origin in a browser, as `FIRST-LAST`, or "
        "`off`. On Kubernetes, use `preview_domain` instead.",
        default_text="`20000-20999`, but `off` if `preview_domain` is set, or if `preview_url` has a "
        "different scheme or port from the listener",
    )
    preview_port_reuse_after: Seconds = setting(
        86400, "How long a deleted sandbox's preview port stays unused before another preview can get it."
    )
    preview_token_ttl: Annotated[Seconds, Field(ge=1, le=MAX_TOKEN_TTL)] = setting(
        86400, "The lifetime of a preview token, if the request does not set `ttl_seconds`."
    )
    preview_start_wait: Seconds = setting(
        10, "When a visit starts a stopped sandbox, how long to keep retrying while its port is still closed."
    )
    max_inbound_connections: Annotated[Count, Field(ge=1)] = setting(
        256,
        "The maximum number of open incoming connections for each sandbox. Previews, forwarded ports and "
        "published ports all count.",
    )
    publish_range: Annotated[str, AfterValidator(_validate_port_range)] | None = setting(
        None,
        "The host ports that tenants may publish, such as `30000-30099`. The operator can publish any port "
        "by also giving an address. Not available on Kubernetes.",
        default_text="not set, so tenants cannot publish ports",
    )
    publish_address: Annotated[str, AfterValidator(_validate_address)] = setting(
        "127.0.0.1", "The IP address that published ports listen on."
    )
    max_published_ports: Count = setting(8, "The maximum number of published ports for each sandbox.")

    @model_validator(mode="after")
    def _check_tls_pair(self) -> Self:
        if bool(self.tls_cert) != bool(self.tls_key):
            raise ValueError("tls_cert and tls_key require each other. Set both, or neither.")
        return self

    @property
    def publishable_ports(self) -> range:
        return port_range(self.publish_range)
