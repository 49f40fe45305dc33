"""The outside services that the server talks to."""

from sandlot.settings.values import Group


class IntegrationSettings(Group):
    pass
