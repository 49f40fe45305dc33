"""A sandbox's main command, the equivalent of a Docker container's process."""

import time
from contextlib import suppress
from typing import TYPE_CHECKING

from sandlot.sdk.errors import Conflict, NotFound

if TYPE_CHECKING:
    from sandlot import Command, Sandbox, SandboxInfo, Sync

_SIGKILL_EXIT = 137
_STOP_TIMEOUT = 10  # seconds, as in Docker
_POLL_INTERVAL = 0.1  # seconds


def find(box: "Sandbox") -> "Command[Sync] | None":
    """Return the main command, or else the template's start command, which is the Dockerfile's CMD."""
    with suppress(NotFound):
        return box.commands.get("main" if box.info.main else "start")
    return None


def wait(box: "Sandbox") -> int:
    """Wait until the sandbox stops, and return the exit code."""
    code = None
    with suppress(NotFound):  # it was deleted, as after `run -d --rm`
        while box.reload().state in ("creating", "running", "paused"):
            if code is None and box.info.state == "running" and (command := find(box)):
                with suppress(Conflict):  # it was paused or stopped meanwhile
                    code = command.wait().exit_code
                if code is not None and not box.info.main:  # the sandbox outlives a start command
                    return code
            time.sleep(_POLL_INTERVAL)
        if code is None and (code := box.info.exit_code) is None:
            code = command.info.exit_code if (command := find(box)) else 0
    return _SIGKILL_EXIT if code is None else code


def stop(box: "Sandbox", timeout: float | None = None) -> "SandboxInfo":
    """Stop the sandbox. Commands still running `timeout` seconds after SIGTERM are killed."""
    info, auto_remove = box.info, has_auto_remove(box)
    if timeout is None and info.main_options:  # the server's own stop would record no exit code
        timeout = _STOP_TIMEOUT
    try:
        if timeout is not None and box.info.state == "running":
            with suppress(Conflict):  # it stopped when its main command ended
                _terminate_commands(box, timeout)
        info = box.stop()
        if auto_remove:  # the server would do this shortly, but the caller may reuse the name now
            box.delete()
    except (NotFound, Conflict):
        if not auto_remove:
            raise
        with suppress(NotFound):
            box.delete()
    return info.model_copy(update={"state": "deleted"}) if auto_remove else info


def has_auto_remove(box: "Sandbox") -> bool:
    return box.info.main_options is not None and box.info.main_options.auto_remove


def _terminate_commands(box: "Sandbox", timeout: float) -> None:
    def running() -> "list[Command[Sync]]":
        """List the running commands, with the main command last because its exit stops the sandbox."""
        found = [command for command in box.commands.list() if command.info.phase == "running"]
        return sorted(found, key=lambda command: command.id == "main")

    deadline = time.monotonic() + timeout
    for command in running() if timeout else ():
        with suppress(NotFound, Conflict):
            command.signal("SIGTERM")
    while time.monotonic() < deadline and box.reload().state == "running" and running():
        time.sleep(_POLL_INTERVAL)
    for command in running() if box.reload().state == "running" else ():
        with suppress(NotFound):
            command.kill()
