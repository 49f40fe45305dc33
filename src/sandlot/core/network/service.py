"""The public interface of networking: egress policies, previews and published ports."""

from sandlot.backends.guest import Connection
from sandlot.core.network.egress import EgressPolicies
from sandlot.core.network.policies import DEFAULT_POLICY
from sandlot.core.network.port_mappings import PortMappings
from sandlot.core.network.preview_tokens import TOKEN_PATTERN, cookie_prefix
from sandlot.core.network.previews import Dial, PreviewGrant, Previews

__all__ = [
    "DEFAULT_POLICY",
    "TOKEN_PATTERN",
    "Connection",
    "Dial",
    "EgressPolicies",
    "PortMappings",
    "PreviewGrant",
    "Previews",
    "cookie_prefix",
]
