"""What monitoring reports about a sandbox: its log lines and listening ports."""

from dataclasses import dataclass

from sandlot.model.guest import CommandStatus, OutputStream


@dataclass(frozen=True, slots=True)
class LogLine:
    command: CommandStatus
    source: OutputStream
    text: str
    skipped_bytes: int = 0  # output before this line that a slow reader missed


@dataclass(frozen=True, slots=True, order=True)
class Listener:
    port: int
    address: str
