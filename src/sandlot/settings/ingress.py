"""The way in: TLS, previews and published ports."""

from sandlot.settings.values import Group


class IngressSettings(Group):
    pass
