"""Coding agents."""

from typing import Annotated

from pydantic import Field

from sandlot.settings.values import Count, Seconds, SettingsGroup


class AgentSettings(SettingsGroup):
    task_timeout: Annotated[Seconds, Field(gt=0)] = 3600
    task_install_timeout: Annotated[Seconds, Field(gt=0)] = 900
    task_cancel_grace: Seconds = 5
    task_permission_timeout: Annotated[Seconds, Field(gt=0)] = 300
    tasks_kept: Annotated[Count, Field(ge=1)] = 200
