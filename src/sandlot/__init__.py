"""Sandlot: self-hosted Linux sandboxes for AI agents.

from sandlot import Sandbox

with Sandbox.create() as box:
    print(box.run("ls /").stdout)
"""

# The CLI and the server also import this package, so the SDK is loaded only when one of its names is used.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from sandlot.sdk.exports import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        if name[:1].isupper() or name == "__all__":
            from sandlot.sdk import exports

            if hasattr(exports, name):
                return getattr(exports, name)
        raise AttributeError(f"module 'sandlot' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*globals(), *__getattr__("__all__")]
