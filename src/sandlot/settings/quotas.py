"""Settings for the default quota, and for an external quota service."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from sandlot.settings.values import Count, Gibibytes, HttpUrl, Key, Seconds, SettingsGroup, setting


class QuotaSettings(SettingsGroup):
    """Quotas.

    These limits are the defaults for every tenant. `sandlot quotas set` overrides them for one principal or
    organization. The operator has no quota.
    """

    quota_ephemeral: Count = setting(
        3, "The number of ephemeral sandboxes that a tenant can have, in any state."
    )
    quota_persistent: Count = setting(
        1, "The number of persistent sandboxes that a tenant can have, in any state."
    )
    quota_disk_gb: Gibibytes = setting(
        20,
        "The total disk size of a tenant's sandboxes. The ephemeral and persistent tiers each get this much.",
    )
    quota_storage_gb: Gibibytes = setting(
        20, "The total size of a tenant's snapshots and volumes. Each counts as at least 16 MiB."
    )
    quota_image_gb: Gibibytes = setting(
        20,
        "The total size of a tenant's images, templates, build cache and uploaded build files. A deleted "
        "image or template still counts while a sandbox or snapshot that was made from it exists.",
    )
    max_image_gb: Gibibytes = setting(
        10, "The maximum size of one image or build step, either downloaded or unpacked."
    )
    max_pulls: Annotated[Count, Field(ge=1)] = setting(
        4, "The number of image pulls and uploads that a tenant can run at the same time."
    )
    max_builds: Annotated[Count, Field(ge=1)] = setting(
        2, "The number of template builds that a tenant can run at the same time."
    )
    max_templates: Count = setting(50, "The number of templates that a tenant can have.")
    quota_pool: Count = setting(4, "The total size of the warm pools of a tenant's templates.")
    quota_url: HttpUrl | None = setting(
        None,
        "The URL of an external service that supplies each tenant's quota. The server sends it a `GET` "
        "request with the query parameters `principal` and `org`.",
    )
    quota_token: Key | None = setting(None, "The bearer token that is sent to `quota_url`.")
    quota_cache: Seconds = setting(30, "How long a response from `quota_url` is cached for each tenant.")

    @model_validator(mode="after")
    def _check_quota_token(self) -> Self:
        if self.quota_token and not self.quota_url:
            raise ValueError("quota_token is sent to quota_url, which is not set.")
        return self
