"""The public interface of storage: snapshots, forks and volumes."""

from sandlot.core.storage.catalog import SNAPSHOT_ID_PREFIX
from sandlot.core.storage.forks import Forks
from sandlot.core.storage.snapshots import Snapshots
from sandlot.core.storage.volume_inodes import Inodes
from sandlot.core.storage.volumes import Volumes

__all__ = ["SNAPSHOT_ID_PREFIX", "Forks", "Inodes", "Snapshots", "Volumes"]
