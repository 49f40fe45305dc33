"""Settings for coding agents."""

from typing import Annotated

from pydantic import Field

from sandlot.settings.values import Count, Seconds, SettingsGroup, setting


class AgentSettings(SettingsGroup):
    """Coding agents."""

    task_timeout: Annotated[Seconds, Field(gt=0)] = setting(
        3600, "The time limit of a task that does not set `timeout_seconds`."
    )
    task_install_timeout: Annotated[Seconds, Field(gt=0)] = setting(
        900, "The time limit for installing a coding agent in a sandbox."
    )
    task_cancel_grace: Seconds = setting(5, "The time between SIGTERM and SIGKILL when a task is cancelled.")
    task_permission_timeout: Annotated[Seconds, Field(gt=0)] = setting(
        300, "How long a coding agent's permission request waits for an answer before it is denied."
    )
    tasks_kept: Annotated[Count, Field(ge=1)] = setting(
        200, "The number of tasks that are kept for each sandbox. The oldest are deleted first."
    )
