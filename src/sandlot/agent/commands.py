"""Handlers for the calls that start, list and control commands."""

from __future__ import annotations

import os
from time import time

from sandlot.agent import clock, loop, process_tree, spawn
from sandlot.agent.channel import CallError
from sandlot.agent.command import Command

TYPE_CHECKING = False
if TYPE_CHECKING:
    from sandlot.agent.channel import Call, Handler, Message

_MAX_FINISHED = 100
_MAX_FINISHED_OUTPUT = 64 << 20
_MAX_COMMAND_CHARS = 1024  # of the command line, as shown in a status


class Commands:
    def __init__(self, directory: str) -> None:
        self._directory = directory
        self._commands: dict[str, Command] = {}
        self.handlers: dict[str, Handler] = {
            "start": self._start,
            "commands": self._list,
            "status": self._status,
            "output": self._output,
            "input": self._input,
            "resize": self._resize,
            "signal": self._signal,
            "kill": self._kill,
            **clock.HANDLERS,
        }
        for name in sorted(os.listdir(directory)) if os.path.isdir(directory) else ():
            try:
                self._commands[name] = Command.load(f"{directory}/{name}")
            except (OSError, ValueError, KeyError):
                _remove_directory(f"{directory}/{name}")

    def mark_all_lost(self) -> None:
        """Mark running commands as lost. The sandbox is stopping, so their exit codes mean nothing."""
        for command in self._commands.values():
            if command.running:
                command.status["phase"] = "lost"
                if command.status["terminal"]:
                    # An interactive shell ignores SIGTERM, but not SIGHUP.
                    process_tree.send_signal(command.status["pid"], 1)

    async def _start(self, call: Call) -> Message:
        request = call.request
        name = request["id"]
        if name in self._commands and self._commands[name].running:
            raise CallError("command_exists", f"the command {name} is running")
        line = request["command"]
        status = {
            "id": name,
            "argv": _truncate_argv(request["argv"] or []),
            "command": line and line[:_MAX_COMMAND_CHARS],
            "terminal": bool(request["terminal"]),
            "background": request["background"],
            "notes": request.get("notes", ""),
            "phase": "running",
            "started_at": time(),
        }
        command = Command(status, f"{self._directory}/{name}" if request["background"] else None)
        command.start(request)
        self._commands[name] = command
        loop.Task(self._supervise(command, request["timeout"], request["linger"]))
        if not request["follow"]:
            return command.describe()
        return await command.stream_output(call, 0, follow=True)

    async def _supervise(self, command: Command, timeout: float | None, linger: float | None) -> None:
        await command.supervise(timeout, linger)
        if not command.directory:
            del self._commands[command.status["id"]]
            return
        finished = [
            old_command
            for old_command in self._commands.values()
            if old_command.directory and not old_command.running
        ]
        finished.sort(key=lambda old_command: old_command.status.get("exited_at", 0), reverse=True)
        size = 0
        for count, old_command in enumerate(finished):
            size += min(old_command.output.end, 2 * old_command.output.max_reader_lag)
            if (count >= _MAX_FINISHED or size > _MAX_FINISHED_OUTPUT) and not old_command.has_reader:
                del self._commands[old_command.status["id"]]
                _remove_directory(f"{self._directory}/{old_command.status['id']}")

    async def _list(self, call: Call) -> None:
        wanted = call.request.get("match", {}).items()
        for command in list(self._commands.values()):
            if all(command.status.get(name) == value for name, value in wanted):
                await call.send_note(command.describe())

    async def _status(self, call: Call) -> Message:
        return self._find(call).describe()

    async def _output(self, call: Call) -> Message:
        command = self._find(call)
        offset = call.request["offset"]
        if offset > command.output.end:
            raise CallError("bad_offset", f"the command has written only {command.output.end} bytes")
        return await command.stream_output(call, offset, call.request["follow"])

    async def _input(self, call: Call) -> None:
        command = self._find(call)
        process = self._require_running(command)
        while data := await call.receive():
            data = process.filter_input(data)
            while data:
                if process.input is None:
                    raise CallError("stdin_closed", "the command's standard input is closed")
                try:
                    data = data[os.write(process.input, data) :]
                except BlockingIOError:
                    await loop.wait(command.changed, write=(process.input,))
                except OSError:
                    process.close_input()
        if call.request["close"] and not command.status["terminal"]:
            process.close_input()
            command.changed.notify()

    async def _resize(self, call: Call) -> None:
        command = self._find(call)
        terminal = (process := self._require_running(command)).input
        if not command.status["terminal"] or terminal is None:
            raise CallError("no_terminal", "the command has no terminal")
        spawn.resize(terminal, *call.request["size"])
        process.on_resize()

    async def _signal(self, call: Call) -> None:
        self._require_running(self._find(call)).signal(call.request["signal"])

    async def _kill(self, call: Call) -> Message:
        command = self._find(call)
        loop.Task(command.kill())  # a separate task, so that a disconnect cannot interrupt the kill
        await loop.yield_now()
        while command.running or command.kills_in_progress:
            await loop.wait(command.changed)
        return command.describe()

    def _find(self, call: Call) -> Command:
        name = call.request["id"]
        if name not in self._commands:
            raise CallError("command_not_found", f"there is no command {name!r} in this sandbox")
        return self._commands[name]

    @staticmethod
    def _require_running(command: Command) -> spawn.Process:
        if not command.running or not command.process:
            raise CallError("command_ended", "the command has ended")
        return command.process


def _truncate_argv(argv: list[str]) -> list[str]:
    kept = []
    remaining = _MAX_COMMAND_CHARS
    for argument in argv:
        if remaining > 0:
            kept.append(argument[:remaining])
            remaining -= len(argument) + 1
    return kept


def _remove_directory(directory: str) -> None:
    try:
        for name in os.listdir(directory):
            os.unlink(f"{directory}/{name}")
        os.rmdir(directory)
    except OSError:
        pass
