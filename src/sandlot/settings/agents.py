"""Provisioning and coding agents."""

from sandlot.settings.values import Group


class AgentSettings(Group):
    pass
