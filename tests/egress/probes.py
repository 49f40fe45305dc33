"""Network probes to run in a sandbox, and the test servers that they connect to."""

import errno
import json
import socketserver

from tests.support.waiting import until


def curl(box, *arguments):
    """The status and the body. The status is 0 if no HTTP answer came."""
    body, _, status = box.exec(["curl", "-sm30", "-w", "\n%{http_code}", *arguments])["stdout"].rpartition(
        "\n"
    )
    return int(status), body


def echoed_request(box, *arguments):
    """Send a request that must succeed, and return it as the echo server received it."""
    status, body = curl(box, *arguments)
    assert status == 200, body
    return json.loads(body)


def python(box, code, *arguments):
    return box.out(["python3", "-c", f"import socket, ssl, sys\n{code}", *map(str, arguments)]).strip()


def greeting(box, host, port):
    """Return the greeting of the `GreetingHandler` at this address, or an empty string."""
    return box.exec(["bash", "-c", f"head -n1 </dev/tcp/{host}/{port}"])["stdout"].strip()


def connects(box, host, port):
    """Whether a TCP connect succeeds, like `nc -z`."""
    code = "print(socket.socket().connect_ex((sys.argv[1], int(sys.argv[2]))))"
    return {0: True, errno.ECONNREFUSED: False}[int(python(box, code, host, port))]


def refusals(box):
    return [event["data"] for event in box.client.events(sandbox=box.id, type="network.refused")]


def wait_for_refusal(box, **facts):
    return until(lambda: next((it for it in refusals(box) if it.items() >= facts.items()), None), 20)


class GreetingHandler(socketserver.StreamRequestHandler):
    """Sends a greeting first, like an SSH server, and then echoes each line."""

    def handle(self):
        self.wfile.write(b"hello\n")
        for line in self.rfile:
            self.wfile.write(line)


class OpenConnection:
    """A connection to a `GreetingHandler` that a background command keeps open."""

    def __init__(self, box, host, port):
        self._box, self._name = box, f"/tmp/{host}-{port}"
        box.out(f"mkfifo {self._name}")
        box.spawn(
            f"exec 3<>/dev/tcp/{host}/{port}; cat <>{self._name} >&3 & "
            f"cat <&3 >{self._name}.out; echo cut >>{self._name}.out"
        )
        until(lambda: self._last() == "hello")

    def is_open(self):
        self._box.out(f"echo mark-$RANDOM | tee {self._name}.mark 1<>{self._name}")
        mark = self._box.out(f"cat {self._name}.mark").strip()
        return until(lambda: (last := self._last()) in (mark, "cut") and last) == mark

    def _last(self):
        return self._box.exec(f"tail -n1 {self._name}.out")["stdout"].strip()
