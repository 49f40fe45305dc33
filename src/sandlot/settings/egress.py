"""The way out of sandboxes."""

from sandlot.settings.values import Group


class EgressSettings(Group):
    pass
