"""The way out of sandboxes, and of the server itself."""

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
from sandlot.settings.values import Count, ExpandedPath, SettingsGroup, StringList

log = logging.getLogger(__name__)

NO_PROXY = "none"  # the value of `upstream_proxy` that overrides the environment


def _validate_proxy_url(url: SecretStr) -> SecretStr:
    if url.get_secret_value() != NO_PROXY:
        ProxyServer.parse(url.get_secret_value())
    return url


def _validate_no_proxy(entries: tuple[str, ...]) -> tuple[str, ...]:
    for entry in entries:
        no_proxy_rules(entry)
    return entries


Rules = Annotated[StringList, AfterValidator(lambda texts: tuple(Rule.parse(text).text for text in texts))]


class EgressSettings(SettingsGroup):
    """docs/guides/network.md says what each one does."""

    egress_open: Rules = ()
    egress_deny: Rules = ()
    egress_mirrors: bool = True
    egress_max_connections: Annotated[Count, Field(ge=1)] = 512
    upstream_proxy: Annotated[SecretStr, AfterValidator(_validate_proxy_url)] | None = None
    upstream_no_proxy: Annotated[StringList, AfterValidator(_validate_no_proxy)] | None = None
    upstream_proxy_ca: ExpandedPath | None = None

    @cached_property
    def proxy(self) -> UpstreamProxy:
        """From the `upstream_*` settings, or else from the usual variables. Raises SetupError."""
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
    """As in curl, the lower-case spelling wins."""
    name = next((it for it in (lower, lower.upper()) if environ.get(it, "").strip()), None)
    try:
        return ProxyServer.parse(environ[name]) if name else None
    except UnsupportedScheme as error:  # right for other programs, so it must not stop the server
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
            f"upstream_proxy_ca: {file} holds no valid PEM certificate. "
            "If it is in DER form, convert it: openssl x509 -inform der -in FILE -out ca.pem"
        ) from None
    return pem
