"""Tar import and export. A child process does the work as the user, connected to the agent by a pipe.

The child can block and decompress freely within the sandbox's limits, and its memory is freed when it exits.
"""

from __future__ import annotations

import _signal  # type: ignore[import-not-found]
import os

from sandlot.agent import codec, files, loop, oom, process_tree, protocol, users
from sandlot.agent.channel import CallError, error_reply
from sandlot.agent.children import Child

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from sandlot.agent.channel import Call, Handler, Message

    Job = Callable[[int], Message]  # called with its end of the pipe


class _Worker:
    def __init__(self, user: users.User, job: Job, *, has_input: bool) -> None:
        reader, writer = os.pipe()
        self.pipe, worker_end = (writer, reader) if has_input else (reader, writer)
        self._result_fd, worker_result = os.pipe()
        try:
            with oom.HighOomScore():
                pid = os.fork()
                if not pid:
                    _worker_main(user, job, worker_end, worker_result)
            self._child = Child(pid)
        except BaseException:
            os.close(self.pipe)
            os.close(self._result_fd)
            raise
        finally:
            os.close(worker_end)
            os.close(worker_result)
        os.set_blocking(self.pipe, False)
        os.set_blocking(self._result_fd, False)

    def __enter__(self) -> _Worker:
        return self

    def __exit__(self, *_: object) -> None:
        self._close_pipe()
        os.close(self._result_fd)
        if self._child.code is None:
            process_tree.send_signal(self._child.pid, _signal.SIGTERM)

    async def finish(self) -> Message:
        self._close_pipe()
        data = await loop.read(self._result_fd, 1 << 16)
        if not data:
            raise CallError("ENOMEM", "the archive's worker was killed")
        worker_result = codec.loads(data)
        if "code" in worker_result:
            raise CallError(worker_result["code"], worker_result["message"])
        return worker_result

    def _close_pipe(self) -> None:
        if self.pipe >= 0:
            os.close(self.pipe)
            self.pipe = -1


def _worker_main(user: users.User, job: Job, pipe: int, worker_result: int) -> None:
    try:
        _signal.set_wakeup_fd(-1)
        _signal.signal(_signal.SIGTERM, _signal.default_int_handler)
        _signal.pthread_sigmask(_signal.SIG_SETMASK, ())
        low, high = sorted((pipe, worker_result))
        for start, stop in (3, low), (low + 1, high), (high + 1, 1 << 20):
            os.closerange(start, stop)
        user.switch_permanently()
        try:
            result = job(pipe)
        except Exception as error:
            result = error_reply(error)
            result["message"] = result["message"][:500]
        os.write(worker_result, codec.dumps(result))
    finally:
        os._exit(0)


async def run_with_input(call: Call, user: users.User, job: Job) -> Message:
    """Run a job that reads what the caller sends."""
    with _Worker(user, job, has_input=True) as worker:
        try:
            while data := await call.receive():
                await loop.write(worker.pipe, data)
        except BrokenPipeError:
            pass  # the worker's result says why it stopped reading
        return await worker.finish()


async def run_with_output(call: Call, user: users.User, job: Job) -> Message:
    """Run a job, and send the caller what it writes."""
    with _Worker(user, job, has_input=False) as worker:
        while data := await loop.read(worker.pipe, protocol.CHUNK):
            await call.send(data)
        return await worker.finish()


async def _import(call: Call) -> Message:
    user, path = files.user_and_path(call)

    def unpack(pipe: int) -> Message:
        from sandlot.agent import tar

        return tar.unpack(pipe, path)

    return await run_with_input(call, user, unpack)


async def _export(call: Call) -> Message:
    user, path = files.user_and_path(call)

    def pack(pipe: int) -> Message:
        from sandlot.agent import tar

        return tar.pack(pipe, path, call.request["members"])

    return await run_with_output(call, user, pack)


HANDLERS: dict[str, Handler] = {"import": _import, "export": _export}
