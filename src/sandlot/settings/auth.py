"""Settings for API keys and JWTs."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from sandlot.model.identity import Scope
from sandlot.settings.values import HttpUrl, Key, Seconds, SettingsGroup, setting, split_list


class AuthSettings(SettingsGroup):
    """Keys and authentication.

    To accept JWTs, set `jwt_secret` or `jwt_jwks_url`, and both `jwt_issuer` and `jwt_audience`.
    """

    admin_key: Key | None = setting(
        None,
        "The operator's API key. On Kubernetes it is required, and must be the same on every replica.",
        default_text="generated at the first start, and saved as `admin.key` in `data_dir`",
    )
    secret_key: Annotated[Key, Field(min_length=32)] | None = setting(
        None,
        "The key that encrypts stored secrets. If you lose it, you lose those secrets. On Kubernetes it is "
        "required, and must be the same on every replica.",
        default_text="generated at the first start, and saved as `secret.key` in `data_dir`",
    )
    trust_loopback: bool = setting(
        False,
        "Treat a request from this machine that has no credential as the operator's. Every account on the "
        "machine then has the operator's rights. It applies only if the peer address and the `Host` header "
        "are both loopback, there is no forwarding header such as `X-Forwarded-For`, and no browser marks "
        "the request as cross-site. Leave it off behind a local proxy or tunnel that adds no forwarding "
        "header, and when `webhook_allow` covers loopback.",
    )
    jwt_secret: Annotated[Key, Field(min_length=32)] | None = setting(
        None, "The shared secret that verifies HS256, HS384 and HS512 tokens."
    )
    jwt_jwks_url: HttpUrl | None = setting(
        None,
        "The URL of the JWKS whose public keys verify RS, PS, ES and EdDSA tokens. Use `https`, unless you "
        "control the whole network path.",
    )
    jwt_jwks_cache: Annotated[Seconds, Field(gt=0)] = setting(
        300, "How long the JWKS is cached before it is fetched again."
    )
    jwt_issuer: str | None = setting(None, "The value that a token's `iss` claim must equal.")
    jwt_audience: str | None = setting(None, "The value that a token's `aud` claim must equal or contain.")
    jwt_principal_claim: str = setting("sub", "The claim that names the principal.")
    jwt_org_claim: str = setting(
        "org_id", "The claim that names the organization. A token does not need to have it."
    )
    jwt_scopes_claim: str = setting(
        "scope",
        "The claim that holds the scopes, as a list or a space-separated string. Scopes of other services "
        "are ignored.",
    )
    jwt_default_scopes: Annotated[tuple[Scope, ...], split_list] = setting(
        (), "The scopes of a token that does not have the `jwt_scopes_claim` claim."
    )

    @model_validator(mode="after")
    def _check_jwt_settings(self) -> Self:
        has_key = self.jwt_secret or self.jwt_jwks_url
        if has_key and not (self.jwt_issuer and self.jwt_audience):
            raise ValueError("to accept JWTs, set both jwt_issuer and jwt_audience.")
        if not has_key and (self.jwt_issuer or self.jwt_audience):
            raise ValueError("to accept JWTs, set jwt_secret or jwt_jwks_url.")
        return self
