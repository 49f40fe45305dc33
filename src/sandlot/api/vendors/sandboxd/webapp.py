"""The location of each sandbox's web app, and its status in this API's format."""

import re

from sandlot.core.images.service import WEB_APP
from sandlot.model.requests import HomeDirectory
from sandlot.model.sandbox import Sandbox

HOME = HomeDirectory(WEB_APP.home, ("workspace", "workspace/app"))

SYSTEM_PROMPT = (
    "This directory holds a web app. Whenever its package.json has a dev script, pnpm install and pnpm dev "
    f"are run for you, and the dev server must listen on port {WEB_APP.port}. pnpm build must succeed."
)


def app_directory(sandbox: Sandbox) -> str:
    """Return the app directory. For a sandbox from another API, this is the working directory."""
    return WEB_APP.directory if sandbox.spec.workdir == HOME.path else sandbox.spec.workdir


def health(http_status: int | None, started: bool = False) -> str:
    if http_status:
        return "ready" if http_status < 500 else "error"
    return "starting" if started else "down"


def parse_build_output(output: str) -> tuple[str, str | None]:
    """Split the output of `WEB_APP.build_script` into the build log and the preview status, if any."""
    if match := re.search(r"health: (\d{3})\Z", output):
        return output[: match.start()].rstrip(), health(int(match[1]))
    return output, None
