"""The saved memory of a machine or snapshot, in a directory beside its disk.

memory.saving/    a checkpoint is being written
memory/           complete and durable, and the disk has not changed since
memory.waking/    being restored, so the disk may have changed
memory.unwanted/  being deleted
"""

import json
import shutil
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from pydantic import TypeAdapter

from sandlot.backends.local.machine_files import MachineFiles, read_json
from sandlot.model.errors import SandboxFault
from sandlot.model.sandbox import Limits
from sandlot.settings.durable import fsync_path

VERSION = 1


def boot_id() -> str:
    return Path("/proc/sys/kernel/random/boot_id").read_text()


@dataclass(frozen=True, slots=True)
class RestoreRequirements:
    """What a restore needs to be the same as at the checkpoint."""

    kit: str
    runtime: str  # the runsc build's name in the kits directory
    addresses: list[str]  # addresses that saved sockets may be bound to
    limits: Limits | None = None
    version: int = VERSION


def parse_requirements(data: object) -> RestoreRequirements:
    return TypeAdapter(RestoreRequirements).validate_python(data)


class SavedMemory:
    def __init__(self, directory: Path) -> None:
        self.saved = directory / "memory"
        self.saving = directory / "memory.saving"
        self.restoring = directory / "memory.waking"
        self.deleting = directory / "memory.unwanted"
        self.exit_code_file = self.saving / "outcome"

    def read_requirements(self) -> RestoreRequirements:
        data = read_json(self.saved / "needs.json")
        if data.get("version") != VERSION:
            raise SandboxFault(
                "its memory was saved by a newer Sandlot. Upgrade, or stop the sandbox to discard it."
            )
        return parse_requirements(data)

    def size(self) -> int:
        return sum(path.stat().st_size for path in self.saved.glob("*"))

    def begin_checkpoint(self, requirements: RestoreRequirements) -> None:
        self.delete()
        self.saving.mkdir()
        (self.saving / "needs.json").write_text(json.dumps(asdict(requirements)))
        (self.saving / "boot").write_text(boot_id())

    def checkpoint_succeeded(self) -> bool:
        """Whether a checkpoint is complete. A host reboot before `commit` may have corrupted it."""
        with suppress(FileNotFoundError):
            return (self.exit_code_file.read_text(), (self.saving / "boot").read_text()) == (
                "0\n",
                boot_id(),
            )
        return False

    def commit(self, files: MachineFiles) -> None:
        files.disks.sync(files.disk)
        for path in *self.saving.iterdir(), self.saving:
            fsync_path(path)
        self.move(self.saving, self.saved)

    def move(self, source: Path, target: Path) -> None:
        source.rename(target)
        fsync_path(target.parent)

    def copy_to(self, other: "SavedMemory") -> None:
        """Copy with hard links, which is safe because the files never change."""
        other.delete()
        other.saving.mkdir()
        for path in self.saved.iterdir():
            # Or a partial copy would look like a finished checkpoint.
            if path.name != self.exit_code_file.name:
                (other.saving / path.name).hardlink_to(path)
        fsync_path(other.saving)
        self.move(other.saving, other.saved)

    def delete(self) -> None:
        if self.saved.exists():  # rename first, so that a partly deleted checkpoint is never loaded
            shutil.rmtree(self.deleting, ignore_errors=True)
            self.move(self.saved, self.deleting)
        for directory in self.saving, self.restoring, self.deleting:
            shutil.rmtree(directory, ignore_errors=True)
