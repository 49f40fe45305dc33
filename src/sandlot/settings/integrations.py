"""The outside services that the server talks to, and what it keeps for others to read."""

from ipaddress import IPv4Network, IPv6Network, ip_network
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, model_validator

from sandlot.model.identity import Scope
from sandlot.settings.values import Count, Key, Seconds, SettingsGroup, from_text


def _validate_http_url(text: str) -> str:
    parts = urlsplit(text)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0 or "@" in parts.netloc:
        raise ValueError("write a URL like https://example.com/path, with no user or password")
    return text


_split_list = from_text(lambda text: text.replace(",", " ").split())
_Url = Annotated[str, AfterValidator(_validate_http_url)]
_Ranges = Annotated[tuple[Annotated[IPv4Network | IPv6Network, from_text(ip_network)], ...], _split_list]


class IntegrationSettings(SettingsGroup):
    # docs/reference/apis/sandbox0.md
    sandbox0_api: Literal["legacy", "current"] = "legacy"

    # docs/guides/runs.md
    run_retention: Annotated[Seconds, Field(gt=0)] = 3600

    # docs/guides/monitoring.md
    metrics_interval: Annotated[Seconds, Field(ge=0.1)] = 10
    metrics_retention: Annotated[Seconds, Field(gt=0)] = 900

    # docs/guides/events.md
    webhook_allow: _Ranges = ()
    webhook_deny: _Ranges = ()
    webhook_timeout: Annotated[Seconds, Field(gt=0)] = 5
    max_webhooks: Count = 20

    # docs/guides/tenants.md
    jwt_secret: Annotated[Key, Field(min_length=32)] | None = None
    jwt_jwks_url: _Url | None = None
    jwt_jwks_cache: Annotated[Seconds, Field(gt=0)] = 300
    jwt_issuer: str | None = None
    jwt_audience: str | None = None
    jwt_principal_claim: str = "sub"
    jwt_org_claim: str = "org_id"
    jwt_scopes_claim: str = "scope"
    jwt_default_scopes: Annotated[tuple[Scope, ...], _split_list] = ()
    quota_url: _Url | None = None
    quota_token: Key | None = None
    quota_cache: Seconds = 30

    @model_validator(mode="after")
    def _check_dependent_settings(self) -> Self:
        verifies = self.jwt_secret or self.jwt_jwks_url
        if verifies and not (self.jwt_issuer and self.jwt_audience):
            raise ValueError("to take JWTs, set both jwt_issuer and jwt_audience.")
        if not verifies and (self.jwt_issuer or self.jwt_audience):
            raise ValueError("to take JWTs, set jwt_secret or jwt_jwks_url.")
        if self.quota_token and not self.quota_url:
            raise ValueError("quota_token is sent to quota_url, which is not set.")
        return self
