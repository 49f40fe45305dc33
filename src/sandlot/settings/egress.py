"""Settings for outgoing traffic, from sandboxes and from the server itself."""

import logging
import os
import ssl
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, Field, SecretStr

from sandlot.model.errors import SetupError
from sandlot.model.network import Rule
from sandlot.model.proxy import ProxyServer, UnsupportedScheme, UpstreamProxy, no_proxy_rules
from sandlot.settings import trust
from sandlot.settings.text import read_text
from sandlot.settings.values import Count, ExpandedPath, SettingsGroup, StringList, setting

log = logging.getLogger(__name__)

NO_PROXY = "none"  # the value of `upstream_proxy` that overrides the environment


def _validate_proxy_url(url: SecretStr) -> SecretStr:
    if url.get_secret_value().strip().lower() in (NO_PROXY, "off"):
        return SecretStr(NO_PROXY)
    ProxyServer.parse(url.get_secret_value())
    return url


def _validate_no_proxy(entries: tuple[str, ...]) -> tuple[str, ...]:
    for entry in entries:
        no_proxy_rules(entry)
    return entries


Rules = Annotated[StringList, AfterValidator(lambda texts: tuple(Rule.parse(text).text for text in texts))]


class EgressSettings(SettingsGroup):
    """Outgoing traffic.

    A rule is a host name, `*.example.com`, an IP address or a CIDR range. It can end in a port or a port
    range, as in `example.com:443` or `10.0.0.0/8:8000-8099`.
    """

    egress_open: Rules = setting(
        (),
        "Rules for the private destinations that any sandbox may reach. The sandbox's own egress policy "
        "still applies. `host.sandlot.internal:PORT` is a port on the host's 127.0.0.1. Always give that "
        "name a port, or the rule also opens Sandlot's own listeners.",
    )
    egress_deny: Rules = setting(
        (),
        "Rules for destinations that no sandbox may reach. They override every egress policy. If the host "
        "has a public address through NAT, list it here, because the host cannot detect it.",
    )
    egress_mirrors: bool = setting(
        True,
        "Let sandboxes reach the package indexes that the host's pip, npm and apt use, each only on its own "
        "port, and configure pip and npm in sandboxes to use them.",
    )
    egress_max_connections: Annotated[Count, Field(ge=1)] = setting(
        512, "The maximum number of open outgoing connections for each sandbox."
    )
    upstream_proxy: Annotated[SecretStr, AfterValidator(_validate_proxy_url)] | None = setting(
        None,
        "The HTTP proxy for outgoing traffic, such as `http://user:password@proxy.example.com:3128`. `none` "
        "ignores the proxy environment variables.",
        default_text="the server's `HTTPS_PROXY` and `HTTP_PROXY`",
    )
    upstream_no_proxy: Annotated[StringList, AfterValidator(_validate_no_proxy)] | None = setting(
        None,
        "The destinations to reach without the proxy: names (which include their subdomains), IP addresses "
        "and CIDR ranges. Each can have a port.",
        default_text="the server's `NO_PROXY`",
    )
    upstream_proxy_ca: ExpandedPath | None = setting(
        None,
        "A PEM file with the CA certificate of a proxy that inspects TLS. The server and all sandboxes trust "
        "it, even if no proxy is set.",
    )

    @cached_property
    def proxy(self) -> UpstreamProxy:
        """The proxy from the `upstream_*` settings, or else from the environment. Raises SetupError."""
        return self.proxy_from_environ(os.environ)

    def proxy_from_environ(self, environ: Mapping[str, str]) -> UpstreamProxy:
        if self.upstream_proxy is None:
            http, https = (
                _proxy_from_variable(environ, "http_proxy"),
                _proxy_from_variable(environ, "https_proxy"),
            )
        else:
            url = self.upstream_proxy.get_secret_value()
            http = https = None if url == NO_PROXY else ProxyServer.parse(url)
        if (no_proxy := self.upstream_no_proxy) is None:
            listed = environ.get("no_proxy") or environ.get("NO_PROXY") or ""
            no_proxy = tuple(listed.replace(",", " ").split())
        ca = _read_ca(self.upstream_proxy_ca) if self.upstream_proxy_ca else ""
        return UpstreamProxy(http or https, https or http, no_proxy, ca)


def _proxy_from_variable(environ: Mapping[str, str], lower: str) -> ProxyServer | None:
    """Read a proxy variable. As in curl, the lowercase name takes precedence."""
    name = next((it for it in (lower, lower.upper()) if environ.get(it, "").strip()), None)
    try:
        return ProxyServer.parse(environ[name]) if name else None
    except UnsupportedScheme as error:  # other programs may support it, so it must not stop the server
        log.warning("%s is not used: %s. Set upstream_proxy to such a URL, or to none.", name, error)
        return None
    except ValueError as error:
        raise SetupError(f'{name}: {error}. To ignore it, set upstream_proxy = "{NO_PROXY}".') from None


def _read_ca(file: Path) -> str:
    try:
        found = trust.split_pem(read_text(file).encode())
        pem = "".join(f"{certificate.decode()}\n" for certificate in found)
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=pem)
    except (SetupError, ssl.SSLError, ValueError, TypeError) as error:
        if isinstance(error, SetupError) and not (file.is_file() and os.access(file, os.R_OK)):
            raise SetupError(f"upstream_proxy_ca: {error}") from None
        raise SetupError(
            f"upstream_proxy_ca: {file} contains no valid PEM certificate. "
            "If it is in DER form, convert it: openssl x509 -inform der -in FILE -out ca.pem"
        ) from None
    return pem
