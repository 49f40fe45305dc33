"""Settings for events, webhooks and metrics."""

from ipaddress import IPv4Network, IPv6Network, ip_network
from typing import Annotated

from pydantic import Field

from sandlot.settings.values import (
    Count,
    Seconds,
    SettingsGroup,
    from_text,
    setting,
    split_list,
)

_Networks = Annotated[tuple[Annotated[IPv4Network | IPv6Network, from_text(ip_network)], ...], split_list]


class MonitoringSettings(SettingsGroup):
    """Events, webhooks and metrics."""

    event_retention: Annotated[Seconds, Field(gt=0)] = setting(30 * 86400, "How long events are kept.")
    max_events: Annotated[Count, Field(ge=1)] = setting(
        5_000_000, "The maximum number of stored events, across all tenants. The oldest are deleted first."
    )
    webhook_allow: _Networks = setting(
        (),
        "IP addresses or CIDR ranges, such as `10.1.0.0/16`, that every tenant's webhooks may reach on any "
        "port, in addition to public addresses.",
    )
    webhook_deny: _Networks = setting(
        (),
        "IP addresses or CIDR ranges that tenants' webhooks may not reach. It overrides `webhook_allow`. If "
        "a cloud or a router forwards a public address to this host, list it here, because the host cannot "
        "detect it. The operator's own webhooks are not restricted.",
    )
    webhook_timeout: Annotated[Seconds, Field(gt=0)] = setting(
        5, "The time limit for one delivery attempt, from the DNS lookup to the response status."
    )
    max_webhooks: Count = setting(
        20, "The maximum number of webhooks for each tenant. With 0, tenants cannot create any."
    )
    metrics_interval: Annotated[Seconds, Field(ge=0.1)] = setting(
        10,
        "The time between resource samples of a running sandbox. A sandbox with no network traffic and under "
        "0.05% CPU use is sampled one sixth as often.",
    )
    metrics_retention: Annotated[Seconds, Field(gt=0)] = setting(
        900, "How long a sample is kept. At most 720 samples are kept for each sandbox."
    )
