"""Shows progress on stderr. Only a terminal gets a progress bar, which is removed at the end."""

import os
import re
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from sandlot.cli import printing

if TYPE_CHECKING:
    from rich.progress import Progress

    from sandlot import BuildLine, PullProgress

_LOG_INTERVAL = 5  # seconds between lines, where there is no bar
_STEP = re.compile(r"\[(\d+)/(\d+)\] ")  # how a build's log begins each step


class ProgressBar:
    """A progress bar that appears at the first update. Without a total it shows only the count."""

    def __init__(self, title: str, total: int | None = None) -> None:
        self.visible = bool(sys.stderr and sys.stderr.isatty()) and os.environ.get("TERM") != "dumb"
        self._title, self.total = title, total
        self._display: Progress | None = None

    def set(self, title: str, done: int, total: int | None, counter: str) -> None:
        if self.visible:
            display = self._display or self._create_display(total)
            display.update(
                display.task_ids[0],
                description=printing.format_value(title),
                completed=done,
                total=total,
                counter=counter,
            )
            display.start()

    def set_bytes(self, count: int) -> None:
        """Set the total number of bytes transferred."""
        whole = f" of {printing.format_size(max(self.total, count))}" if self.total else ""
        self.set(self._title, count, self.total, printing.format_size(count) + whole)

    def track(self, pieces: Iterable[bytes]) -> Iterator[bytes]:
        count = 0
        for piece in pieces:
            yield piece
            self.set_bytes(count := count + len(piece))

    def write(self, lines: str) -> None:
        """Print lines above the bar."""
        if self._display:
            self._display.console.out(printing.sanitize(lines), highlight=False)
        else:
            printing.text(f"{lines}\n", sys.stderr)

    def clear(self) -> None:
        if self._display:
            self._display.stop()
            self._display = None

    def _create_display(self, total: int | None) -> "Progress":
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

        self._display = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TextColumn("{task.fields[counter]}", markup=False),
            TimeElapsedColumn(),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._display.add_task("", total=total, counter="")
        return self._display


class ProgressReporter(ProgressBar):
    """Reports a pull, create or build. Without a bar, a pull prints a line every few seconds."""

    def __init__(self, image: str) -> None:
        super().__init__(image)
        self._phase, self._logged_at, self._step = "", 0.0, 0

    def pull(self, progress: "PullProgress") -> None:
        count = progress.downloaded_bytes if progress.phase == "downloading" else progress.unpacked_bytes
        if self.visible:
            self.set(f"{progress.phase} the image", count, None, printing.format_size(count))
        elif progress.phase != self._phase or time.monotonic() > self._logged_at + _LOG_INTERVAL:
            self._phase, self._logged_at = progress.phase, time.monotonic()
            printing.notice(f"{progress.phase} {self._title}: {printing.format_size(count)}")

    def step(self, detail: str) -> None:
        self.clear()
        printing.notice(detail)

    def build(self, line: "BuildLine") -> None:
        if line.level != "error":  # the build's error repeats it
            self.write(line.message)
        # Only a step's first line comes from the builder. The rest is untrusted output.
        if line.step and line.step > self._step and (match := _STEP.match(line.message)):
            self._step, total = line.step, int(match[2])
            self.set(f"building {self._title}", line.step - 1, total, f"step {line.step} of {total}")


@contextmanager
def bar(title: str, total: int | None = None) -> Iterator[ProgressBar]:
    display = ProgressBar(title, total)
    try:
        yield display
    finally:
        display.clear()


@contextmanager
def reporter(image: str) -> Iterator[ProgressReporter]:
    display = ProgressReporter(image)
    try:
        yield display
    finally:
        display.clear()
