"""A program on a terminal of its own."""

import fcntl
import os
import re
import select
import struct
import subprocess
import sys
import termios
import time
from contextlib import contextmanager, suppress

from tests.support.waiting import TIMEOUT

SANDLOT = [sys.executable, "-m", "sandlot"]
_CONTROL = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")


class Terminal:
    def __init__(self, master, process):
        self.master, self.process = master, process
        self.raw = b""
        self._seen = 0

    @property
    def text(self):
        return _CONTROL.sub("", self.raw.decode(errors="replace"))

    def type(self, keys):
        os.write(self.master, keys.encode())

    def expect(self, pattern):
        """Wait for the next match after the previous one."""
        deadline = time.monotonic() + TIMEOUT
        while not (match := re.compile(pattern).search(self.text, self._seen)):
            assert self._read(deadline), self.text
        self._seen = match.end()
        return match

    def end(self):
        """Read the remaining output, and return the exit code."""
        deadline = time.monotonic() + TIMEOUT
        while self._read(deadline):
            pass
        return self.process.wait()

    def _read(self, deadline):
        assert select.select([self.master], [], [], max(deadline - time.monotonic(), 0))[0], self.text
        with suppress(OSError):  # the last program has closed it
            self.raw += os.read(self.master, 65536)
            return True
        return False


@contextmanager
def terminal(*argv, env=None):
    master, slave = os.openpty()
    fcntl.ioctl(master, termios.TIOCSWINSZ, struct.pack("4H", 40, 160, 0, 0))
    command = ["setsid", "--ctty", "env", "--default-signal=INT", "TERM=xterm", *map(str, argv)]
    with subprocess.Popen(command, env=env or os.environ, stdin=slave, stdout=slave, stderr=slave) as process:
        os.close(slave)
        try:
            yield Terminal(master, process)
        finally:
            process.kill()
            os.close(master)
