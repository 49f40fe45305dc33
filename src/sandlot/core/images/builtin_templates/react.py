"""`react-standard`: a React project with its packages installed, and its dev server running."""

import shlex
from pathlib import Path

from sandlot.core.images import dev_server
from sandlot.core.images.builtin_templates import Builtin
from sandlot.model.builds import Recipe
from sandlot.model.templates import Startup, Step, WebApp

NAME = "react-standard"

_PROJECT = Path(__file__).with_name("react_project")
# Without a registry, npm and pnpm would retry for over a minute, and a create waits for this build.
_FAIL_FAST = {"npm_config_fetch_retry_mintimeout": "500", "npm_config_fetch_retry_maxtimeout": "2000"}


def _write_project() -> str:
    lines = ["set -e"]
    for file in sorted(path for path in _PROJECT.rglob("*") if path.is_file()):
        path, text = file.relative_to(_PROJECT), shlex.quote(file.read_text(encoding="utf-8"))
        lines.append(f"mkdir -p {path.parent}; printf %s {text} > {path}")
    return "\n".join(lines)


_STEPS = (
    Step("arg", env=_FAIL_FAST),
    Step("run", f"set -e\n{dev_server.INSTALL_PNPM}\nusermod -md {dev_server.HOME} user", user="root"),
    Step("workdir", path=f"{dev_server.HOME}/workspace"),
    Step("run", f"{_write_project()}\ncd app\n{dev_server.INSTALL_PACKAGES}"),
    Step("workdir", path=dev_server.APP),
)

TEMPLATES = {
    NAME: Builtin(
        f"A React project with Vite and Vitest, whose dev server runs on port {dev_server.PORT}.",
        Recipe(steps=_STEPS, startup=Startup(start=dev_server.START)),
    )
}

WEB_APP = WebApp(
    template=NAME,
    home=dev_server.HOME,
    directory=dev_server.APP,
    port=dev_server.PORT,
    start_script=dev_server.START,
    build_script=dev_server.BUILD,
    restarts_file=dev_server.RESTARTS,
)
