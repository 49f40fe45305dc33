"""The routes of Sandbox0 features that this server does not support."""

import re

_SANDBOX = "/api/v1/sandboxes/[^/]+"
_ACCOUNTS = "/(?:auth|users|teams|api-keys)"

# The path prefix, the feature, and the alternative.
_FEATURES = (
    (f"{_SANDBOX}/sessions", "execution sessions, which later releases added", "Use contexts."),
    (f"{_SANDBOX}/observability/logs", "log history", "Get a context for its output."),
    (f"{_SANDBOX}/observability/events", "signed audit events", "Use the native GET /v1/events."),
    (f"{_SANDBOX}/rootfs/rebase", "rebase of a root file system", "Claim a new sandbox, and copy the files."),
    (
        f"{_SANDBOX}/previews/[^/]+",
        "way to renew or delete one preview",
        "Create one with a short ttl_seconds.",
    ),
    ("/api/v1/credential-sources", "credential sources", "Use the native API's credentials."),
    ("/api/v1/registry", "registry of its own", "Name an image in any registry."),
    (_ACCOUNTS, "user accounts, teams or keys in this API", "The operator makes keys with `sandlot keys`."),
    ("/(?:regions|metadata)", "regions", "Use its one URL for everything."),
    ("/metrics", "Prometheus metrics in this API", "Use /metrics of the main listener."),
)


def explain_missing_route(path: str) -> str:
    """Return a hint for a 404 message. It is empty if Sandbox0 has no such path either."""
    for start, feature, advice in _FEATURES:
        if re.match(f"{start}(?:/|$)", path):
            return f" This server has no {feature}. {advice}"
    return ""
