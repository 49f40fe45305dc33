"""The server's log, on stderr: JSON lines, or plain text for a person at a terminal."""

import logging
import sys
from datetime import UTC, datetime
from typing import Any

from pydantic_core import to_json

from sandlot.api.common.tracing import request_id
from sandlot.settings.schema import Settings


def configure(settings: Settings) -> None:
    plain = settings.log_format == "text" or (settings.log_format == "auto" and sys.stderr.isatty())
    handler = logging.StreamHandler()
    handler.setFormatter(_TextFormatter() if plain else _JsonFormatter())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("sandlot").setLevel(settings.log_level.upper())
    logging.captureWarnings(True)
    # The log never shows these fields, and collecting them would slow each request.
    logging.logThreads = logging.logProcesses = logging.logMultiprocessing = False
    logging._srcfile = None


def _log_fields(record: logging.LogRecord) -> dict[str, Any]:
    fields = dict(getattr(record, "facts", {}))
    fields.setdefault("request_id", request_id.get())
    return {name: value for name, value in fields.items() if value is not None}


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage().encode(errors="replace").decode(),
            **_log_fields(record),
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info).encode(errors="replace").decode()
        return to_json(line).decode()


class _TextFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        fields = "".join(f" {name}={value}" for name, value in _log_fields(record).items())
        # Paths and names come from users. Escape them so that they cannot move the cursor or forge a line.
        text = "".join(
            char if char.isprintable() else ascii(char)[1:-1] for char in record.getMessage() + fields
        )
        trace = f"\n{self.formatException(record.exc_info)}" if record.exc_info else ""
        return f"{self.formatTime(record, '%H:%M:%S')} {record.levelname.lower():7} {text}{trace}"
