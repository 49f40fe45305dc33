"""Snapshots, volumes and host directories."""

from sandlot.settings.values import Group


class StorageSettings(Group):
    pass
