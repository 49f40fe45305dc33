"""Images and templates."""

from sandlot.settings.values import Group


class SourceSettings(Group):
    pass
