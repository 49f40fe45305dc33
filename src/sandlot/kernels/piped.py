"""The Bash and Node.js kernels. They read code from stdin and send reports on a separate pipe.

A report is one line of JSON: an event, or `{"status": n}` after startup and after each run.
"""

from __future__ import annotations

import asyncio
import codecs
import json
import os
import shlex
import subprocess
from contextlib import suppress
from pathlib import Path

from .kernel import BEGUN, Emit, KernelDied, error_event, kernel_died_error

_HERE = Path(__file__).parent
_READ_SIZE = 1 << 20  # the maximum pipe capacity


class _PipedKernel:
    def _command(self, reports: int) -> tuple[list[str], str]:
        """Return the kernel's argv and its initial input."""
        raise NotImplementedError

    def _encode_request(self, code: str, env: dict[str, str]) -> str:
        raise NotImplementedError

    async def start(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._emit: Emit = lambda _: None
        self._outputs: dict[int, tuple[str, codecs.IncrementalDecoder]] = {}
        reports, child_fd = os.pipe()
        argv, initial_input = self._command(child_fd)
        pipe = subprocess.PIPE
        try:
            self._process = process = subprocess.Popen(
                argv, stdin=pipe, stdout=pipe, stderr=pipe, pass_fds=[child_fd], start_new_session=True
            )
        except OSError:
            raise KernelDied(f"There is no {argv[0]} to run this language. Install it.") from None
        os.close(child_fd)
        self._reports = asyncio.StreamReader(limit=1 << 30)
        self._transport, _ = await self._loop.connect_read_pipe(
            lambda: asyncio.StreamReaderProtocol(self._reports), os.fdopen(reports, "rb")
        )
        for name in "stdout", "stderr":
            os.set_blocking(fd := getattr(process, name).fileno(), False)
            self._outputs[fd] = name, codecs.getincrementaldecoder("utf-8")("replace")
            self._loop.add_reader(fd, self._forward_output, fd)
        await self._write_stdin(initial_input)
        await self._read_report()

    async def execute(self, code: str, env: dict[str, str], emit: Emit) -> None:
        self._emit = emit
        try:
            await self._write_stdin(self._encode_request(code, env))
            # A late interrupt may have left a stale report.
            while await self._read_report() != BEGUN:
                pass
            emit(BEGUN)
            while "status" not in (report := await self._read_report()):
                emit(report)
            if status := report["status"]:
                emit(error_event("ExitStatus", str(status)))
        finally:
            self._emit = lambda _: None

    def exit_code(self) -> int | None:
        return self._process.poll()

    def signal(self, number: int) -> None:
        with suppress(OSError):
            os.killpg(self._process.pid, number)

    async def close(self) -> None:
        self.signal(9)
        self._transport.close()
        for fd in self._outputs:
            self._loop.remove_reader(fd)
        with suppress(OSError), self._process:  # which closes its pipes
            pass

    async def _write_stdin(self, text: str) -> None:
        def write() -> None:
            assert self._process.stdin
            with suppress(BrokenPipeError):
                self._process.stdin.write(text.encode())
                self._process.stdin.flush()

        await self._loop.run_in_executor(None, write)

    async def _read_report(self) -> dict[str, object]:
        """Return the next report, after forwarding all output that was printed before it."""
        line = b""
        while not line and self.exit_code() is None:  # a child may keep the pipe open after the kernel exits
            with suppress(asyncio.TimeoutError):
                if not (line := await asyncio.wait_for(self._reports.readline(), 0.1)):
                    await asyncio.sleep(0.01)
        for fd in self._outputs:
            self._forward_output(fd)
        if not line.endswith(b"\n"):
            raise kernel_died_error(self._process.wait())
        report: dict[str, object] = json.loads(line)
        return report

    def _forward_output(self, fd: int) -> None:
        name, decoder = self._outputs[fd]
        with suppress(BlockingIOError):
            if not (data := os.read(fd, _READ_SIZE)):
                self._loop.remove_reader(fd)
            self._emit({"type": name, "text": decoder.decode(data)})


class BashKernel(_PipedKernel):
    """Bash runs interactively, because only then does SIGINT stop the code without ending the shell."""

    def _command(self, reports: int) -> tuple[list[str], str]:
        report = shlex.quote("""{ builtin echo '{"status":'$?} >&250; PS1=; } 2>/dev/null""")
        # Start-up files set PROMPT_COMMAND, so it is put back after each `source`, the cell's own included.
        restore = shlex.quote(
            f"{{ PS0=; builtin unset PROMPT_COMMAND; PROMPT_COMMAND={report}; }} 2>/dev/null"
        )
        initial_input = (
            f"exec 250>&{reports} {reports}>&-; set +o history; PS2=; "
            f'__sandlot_restore={restore}; eval "$__sandlot_restore"\n'
        )
        return ["bash", "--norc", "--noediting", "-i", "+H", "+m"], initial_input

    def _encode_request(self, code: str, env: dict[str, str]) -> str:
        (cell := _HERE / "cell.sh").write_text(code)
        assignments = " ".join(f"{name}={shlex.quote(value)}" for name, value in env.items())
        begun = f"{{ builtin echo '{json.dumps(BEGUN)}' >&250; }} 2>/dev/null"
        guard = """{ builtin trap "$__sandlot_restore" RETURN; } 2>/dev/null"""
        return f"{guard}; {begun}; {assignments} . {cell} </dev/null 250>&-\n"


class NodeKernel(_PipedKernel):
    def __init__(self, language: str) -> None:
        self._language = language

    def _command(self, reports: int) -> tuple[list[str], str]:
        return ["node", "--no-warnings", str(_HERE / "node.cjs"), str(reports), self._language], ""

    def _encode_request(self, code: str, env: dict[str, str]) -> str:
        return json.dumps({"code": code, "env": env}) + "\n"
