"""The public interface of authentication: API keys, and the tokens issued through them."""

from sandlot.core.auth.keys import ApiKeys

__all__ = ["ApiKeys"]
