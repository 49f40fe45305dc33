"""An alias module, for programs that import this public class from here."""

from sandlot.sdk.schemas import Owner

__all__ = ["Owner"]
