"""Git's own HTTP server on a test host. Paths under /private need a login."""

import base64
import functools
import os
import subprocess

from tests.support.fake_internet import EchoHandler
from tests.support.packages import ensure_installed

_ISOLATED_ENV = {"PATH": os.environ["PATH"], "GIT_CONFIG_NOSYSTEM": "1", "GIT_CONFIG_GLOBAL": os.devnull}


class GitHost:
    def __init__(self, net, name, username, password):
        ensure_installed(git="git")
        self.url, self.root = f"https://{name}", net.directory / name
        self.authorization = "Basic " + base64.b64encode(f"{username}:{password}".encode()).decode()
        self.site = net.web(name, functools.partial(_Backend, self))

    def git(self, repository, *arguments):
        (self.root / repository).mkdir(parents=True, exist_ok=True)
        argv = ["git", "-c", "user.name=test", "-c", "user.email=test@git.test", *arguments]
        return subprocess.check_output(argv, cwd=self.root / repository, env=_ISOLATED_ENV, text=True).strip()

    def commit(self, repository, files):
        if not (self.root / repository).exists():
            self.git(repository, "init", "-qb", "main")
        for name, text in files.items():
            (self.root / repository / name).parent.mkdir(exist_ok=True)
            (self.root / repository / name).write_text(text)
            self.git(repository, "add", "--", name)
        self.git(repository, "commit", "-qm", "change")
        return self.git(repository, "rev-parse", "HEAD")


class _Backend(EchoHandler):
    def __init__(self, host, *arguments):
        self.host = host
        super().__init__(*arguments)

    def answer(self):
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        self.server.requests.append(self.headers.get("authorization"))
        if self.path.startswith("/private") and self.headers.get("authorization") != self.host.authorization:
            return self._send({"Status": "401", "WWW-Authenticate": 'Basic realm="git"'}, b"")
        path, _, query = self.path.partition("?")
        env = _ISOLATED_ENV | {
            "GIT_PROJECT_ROOT": str(self.host.root),
            "GIT_HTTP_EXPORT_ALL": "1",
            "REMOTE_USER": "me" if path.startswith("/private") else "",  # with one, it takes pushes
            "REQUEST_METHOD": self.command,
            "PATH_INFO": path,
            "QUERY_STRING": query,
            "CONTENT_TYPE": self.headers.get("content-type", ""),
            "HTTP_CONTENT_ENCODING": self.headers.get("content-encoding", ""),
            "GIT_PROTOCOL": self.headers.get("git-protocol", ""),
        }
        output = subprocess.run(["git", "http-backend"], input=body, env=env, capture_output=True).stdout
        head, _, content = output.partition(b"\r\n\r\n")
        return self._send(dict(line.split(": ", 1) for line in head.decode().split("\r\n")), content)

    do_GET = do_POST = answer

    def _send(self, headers, content):
        self.send_response(int(headers.pop("Status", "200")[:3]))
        for name, value in (headers | {"Content-Length": len(content)}).items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(content)
