"""A small internet for tests: a machine for the server, and hosts for it to reach, with DNS and TLS.

Each side is a network namespace, and the two are linked only to each other. So the addresses below, though
some look public, exist nowhere else, and no packet can leave.

    with fake_internet() as net, net.machine.entered(), running_server(wrapper=net.wrapper()) as server:
        site = net.web("example.test")   # HTTP on 80 and HTTPS on 443
        address = net.add("git.test")    # for a server of your own: net.serve, or net.outside.wrapper
"""

import http.server
import itertools
import json
import os
import socket
import socketserver
import ssl
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress

import dns.message
import dns.rcode
import dns.rdatatype
import dns.rrset

from sandlot.backends.local import host as programs
from sandlot.backends.local import syscalls
from sandlot.gateway.certificate_authority import CertificateAuthority
from tests.support.host import scratch_dir
from tests.support.packages import ensure_installed

PUBLIC, PRIVATE, PUBLIC_V6 = "11.22.33.", "10.77.0.", "2a77::"
MACHINE = f"{PUBLIC}1"  # the public address of the server's own machine
RESOLVER = f"{PRIVATE}2"


class Namespace:
    def __init__(self):
        def make():
            syscalls.unshare(syscalls.CLONE_NEWNET)
            return os.open("/proc/thread-self/ns/net", os.O_RDONLY)

        with ThreadPoolExecutor(1) as thread:
            self.fd = thread.submit(make).result()
        self.path = f"/proc/{os.getpid()}/fd/{self.fd}"
        self.wrapper = ["nsenter", f"--net={self.path}"]
        self.ip("link set lo up")

    @contextmanager
    def entered(self):
        """Enter the namespace in this thread. Sockets, threads and processes created meanwhile inherit it."""
        with open("/proc/thread-self/ns/net", "rb") as home:
            syscalls.setns(self.fd, syscalls.CLONE_NEWNET)
            try:
                yield
            finally:
                syscalls.setns(home.fileno(), syscalls.CLONE_NEWNET)

    def ip(self, *commands):
        argv = [*self.wrapper, programs.find_program("ip"), "-batch", "-"]
        subprocess.run(argv, input="\n".join(commands), text=True, check=True)


class EchoHandler(http.server.BaseHTTPRequestHandler):
    """Echoes each request, and records it in the site's `requests`."""

    protocol_version = "HTTP/1.1"

    def answer(self):
        seen = {
            "method": self.command,
            "path": self.path,
            "headers": [[name.lower(), value] for name, value in self.headers.items()],
            "length": len(self.rfile.read(int(self.headers.get("content-length", 0)))),
            "address": self.connection.getsockname()[0],
            "tls": isinstance(self.connection, ssl.SSLSocket),
        }
        self.server.requests.append(seen)
        body = json.dumps(seen).encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    do_GET = do_POST = do_TRACE = answer

    def log_message(self, *_):
        pass


class FileHandler(http.server.SimpleHTTPRequestHandler):
    """Give it a directory with `functools.partial`."""

    protocol_version = "HTTP/1.1"
    log_message = EchoHandler.log_message


class Site:
    def __init__(self, name, address):
        self.name, self.address, self.requests = name, address, []


class _TcpServer(socketserver.ThreadingTCPServer):
    daemon_threads = allow_reuse_address = True
    request_queue_size = 256
    tls = None

    def finish_request(self, request, peer):
        with suppress(OSError):  # tests cut connections on purpose
            if self.tls:
                # Wait for the ClientHello. `wrap_socket` leaks a socket that was reset before any data came.
                if not request.recv(1, socket.MSG_PEEK):
                    return
                request = self.tls.wrap_socket(request, server_side=True)
            with request:
                super().finish_request(request, peer)


class _TcpServer6(_TcpServer):
    address_family = socket.AF_INET6


class FakeInternet:
    def __init__(self, stack):
        ensure_installed(ip="iproute2", nsenter="util-linux")
        self._stack = stack
        self._numbers = itertools.count(10)
        self.directory = stack.enter_context(scratch_dir())
        self.machine, self.outside = Namespace(), Namespace()
        for namespace in self.machine, self.outside:
            stack.callback(os.close, namespace.fd)
        self.machine.ip(
            f"link add out type veth peer name in netns {self.outside.path}",
            f"address add {MACHINE}/24 dev out",
            f"address add {PRIVATE}1/24 dev out",
            f"address add {PUBLIC_V6}1/64 dev out nodad",
            "link set out up",
        )
        self.outside.ip("link set in up", f"address add {RESOLVER}/24 dev in")

        self.authority = CertificateAuthority(os.urandom(32))  # the one that this world's machines trust
        self.ca_file = self.directory / "ca.pem"
        self.ca_file.write_bytes(self.authority.certificate())
        (self.directory / "resolv.conf").write_text(f"nameserver {RESOLVER}\n")
        self.records = {}
        self.asked = self.name_server(RESOLVER, self.records)

    def wrapper(self, **env):
        """A command prefix that runs on the server's machine, with the fake internet's resolver and CA."""
        script = 'mount --bind "$0" /etc/resolv.conf && exec "$@"'
        env = {"SSL_CERT_FILE": self.ca_file, "HOME": self.directory, **env}
        private_mounts = ["unshare", "--mount", "sh", "-c", script, str(self.directory / "resolv.conf")]
        unset = [
            f"-u{case(it)}_{case('proxy')}"
            for it in ("http", "https", "no")
            for case in (str.lower, str.upper)
        ]
        return [*self.machine.wrapper, *private_mounts, "env", *unset, *(f"{k}={v}" for k, v in env.items())]

    def add(self, *names, network=PUBLIC):
        """Add an external address with these DNS names, and return it."""
        address = f"{network}{next(self._numbers)}"
        self.outside.ip(f"address add {address}/{'64 nodad' if ':' in address else 24} dev in")
        for name in names:
            self.records[name] = {"AAAA" if ":" in address else "A": [address]}
        return address

    def serve(self, address, port, handler, *, tls=None, requests=None, on=None):
        """Run a `socketserver` handler, outside unless `on` names the machine. `tls` is a context."""
        with (on or self.outside).entered():
            server = (_TcpServer6 if ":" in address else _TcpServer)((address, port), handler)
        server.tls, server.requests = tls, [] if requests is None else requests
        return self._run(server)

    def web(self, name, handler=EchoHandler, *, network=PUBLIC, tls=None):
        site = Site(name, self.add(name, network=network))
        for port, context in (80, None), (443, tls or self.authority.server_context(name)):
            self.serve(site.address, port, handler, tls=context, requests=site.requests)
        return site

    def name_server(self, address, records):
        """`records` is by name and then by type, and may change. Returns the list of names asked for."""
        asked = []

        def handle(request, peer, _):
            query = dns.message.from_wire(request[0])
            question, response = query.question[0], dns.message.make_response(query, recursion_available=True)
            name, kind = question.name.to_text(True).lower(), dns.rdatatype.to_text(question.rdtype)
            asked.append(name)
            if name not in records:
                response.set_rcode(dns.rcode.NXDOMAIN)
            elif values := records[name].get(kind):
                response.answer = [dns.rrset.from_text(question.name, 60, "IN", kind, *values)]
            request[1].sendto(response.to_wire(), peer)

        with self.outside.entered():
            self._run(socketserver.UDPServer((address, 53), handle))
        return asked

    def _run(self, server):
        def accept():
            with suppress(OSError):
                while not ended.is_set():
                    server.handle_request()

        def end():
            ended.set()
            with suppress(OSError):
                server.socket.shutdown(socket.SHUT_RDWR)  # which wakes the thread
            thread.join()
            server.server_close()

        ended, thread = threading.Event(), threading.Thread(target=accept, daemon=True)
        server.timeout = 0.5
        server.handle_error = lambda *_: None
        thread.start()
        self._stack.callback(end)
        return server


@contextmanager
def fake_internet():
    with ExitStack() as stack:
        yield FakeInternet(stack)
