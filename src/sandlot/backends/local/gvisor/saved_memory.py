"""A machine's or a snapshot's saved memory: a directory beside the disk that it belongs with.

memory.saving/    a checkpoint is being written
memory/           whole and durable, and the disk has not changed since
memory.waking/    being loaded, so the disk may have
    memory.unwanted/  being erased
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
    """What must be the same where it is loaded."""

    kit: str
    runtime: str  # the build of runsc, among the kits
    addresses: list[str]  # that its sockets may be bound to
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
                "its memory was saved by a newer Sandlot. Upgrade, or stop it to give that up."
            )
        return parse_requirements(data)

    def size(self) -> int:
        return sum(path.stat().st_size for path in self.saved.glob("*"))

    def begin_checkpoint(self, needs: RestoreRequirements) -> None:
        self.delete()
        self.saving.mkdir()
        (self.saving / "needs.json").write_text(json.dumps(asdict(needs)))
        (self.saving / "boot").write_text(boot_id())

    def checkpoint_succeeded(self) -> bool:
        """Whether a checkpoint is whole. Until it is kept, a restart of the host may tear it."""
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
        """Its files never change, so they are shared."""
        other.delete()
        other.saving.mkdir()
        for path in self.saved.iterdir():
            if path.name != self.exit_code_file.name:  # or half of a copy would pass for a checkpoint
                (other.saving / path.name).hardlink_to(path)
        fsync_path(other.saving)
        self.move(other.saving, other.saved)

    def delete(self) -> None:
        if self.saved.exists():  # renamed first: a part must not pass for the whole
            shutil.rmtree(self.deleting, ignore_errors=True)
            self.move(self.saved, self.deleting)
        for directory in self.saving, self.restoring, self.deleting:
            shutil.rmtree(directory, ignore_errors=True)
