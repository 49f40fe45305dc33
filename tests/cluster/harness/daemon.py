"""A program that runs in the background with a log, and never outlives this process."""

import subprocess
import time

from sandlot.model.errors import SetupError


def flags(**options):
    return [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]


class Daemon:
    def __init__(self, log, *argv):
        self.log, self._argv, self._process = log, argv, None

    def start(self):
        with self.log.open("ab") as log:
            self._process = subprocess.Popen(
                ["setpriv", "--pdeathsig=KILL", *map(str, self._argv)],
                cwd=self.log.parent,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        return self

    def kill(self):
        if self._process:
            self._process.kill()
            self._process.wait()

    def wait_for(self, condition, timeout):
        """Wait for a condition. If the program exits, fail immediately with the end of its log."""
        deadline = time.monotonic() + timeout
        while not condition():
            ended = self._process.poll() is not None
            if ended or time.monotonic() > deadline:
                what = "ended" if ended else f"was not ready after {timeout} s"
                log_tail = self.log.read_text(errors="replace")[-4000:]
                raise SetupError(f"{self.log.stem} {what}. The last of its log:\n{log_tail}")
            time.sleep(0.25)
