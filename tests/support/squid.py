"""A corporate network: a machine with no internet route or DNS, and a real Squid proxy."""

import os
import socket
import subprocess
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import quote

from tests.support.fake_internet import MACHINE, PRIVATE, PUBLIC_V6, RESOLVER
from tests.support.packages import ensure_installed
from tests.support.waiting import until

USER, PASSWORD = "staff", "s3cret/p@ss"
PORT, INSPECTING_PORT = 3128, 3129

# The first rules are those of Debian's own file, with one more port for tunnels.
_CONFIG = """
acl SSL_ports port 443 2222-2223
acl Safe_ports port 80 443 1025-65535
http_access deny !Safe_ports
http_access deny CONNECT !SSL_ports
auth_param basic program /usr/lib/squid/basic_ncsa_auth {here}/users
auth_param basic children 1
acl staff proxy_auth REQUIRED
acl blocked dstdomain -n blocked.test
http_access deny !staff
http_access deny blocked
http_access allow all

http_port {address}:{port}
http_port {address}:{inspecting} ssl-bump tls-cert={here}/ca.pem tls-key={here}/ca.key
sslcrtd_program /usr/lib/squid/security_file_certgen
sslcrtd_children 1 startup=1
acl inspected dstdomain -n .inspected.test
ssl_bump bump inspected
ssl_bump splice all
tls_outgoing_options cafile={here}/origins.pem

dns_nameservers {resolver}
hosts_file none
visible_hostname proxy.test
cache deny all
cache_mem 0
pinger_enable off
netdb_filename none
pid_filename none
cache_log {here}/cache.log
logformat short %rm %ru %>Hs
access_log stdio:{here}/access.log short
"""


class Squid:
    def __init__(self, directory, address):
        self.address = address
        self.ca_file = directory / "ca.pem"  # signs for names under inspected.test
        self.url = f"http://{USER}:{quote(PASSWORD, safe='')}@{address}:{PORT}"
        self.inspecting_url = self.url.replace(f":{PORT}", f":{INSPECTING_PORT}")
        self._log = directory / "access.log"

    def wait_for_request(self, request):
        """Waits for a line of its log, such as "CONNECT site.test:443". A tunnel is logged when it ends."""
        return until(lambda: any(line.startswith(request) for line in self.log()))

    def log(self):
        return self._log.read_text().splitlines()


def disconnect_internet(net):
    """Leave the machine only its private network, and a resolver with the records that this returns."""
    net.machine.ip(f"address del {MACHINE}/24 dev out", f"address del {PUBLIC_V6}1/64 dev out")
    records = {}
    net.name_server(resolver := net.add(network=PRIVATE), records)
    (net.directory / "resolv.conf").write_text(f"nameserver {resolver}\n")
    return records


@contextmanager
def running_squid(net):
    ensure_installed(openssl="openssl", **{"/usr/lib/squid/security_file_certgen": "squid-openssl"})
    with tempfile.TemporaryDirectory(dir="/tmp") as name:
        here, address = Path(name), net.add(network=PRIVATE)

        def openssl(*arguments):
            return subprocess.run(["openssl", *arguments], cwd=here, check=True, capture_output=True).stdout

        request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=Company -keyout ca.key -out ca.pem"
        openssl(*request.split())
        (here / "users").write_bytes(f"{USER}:".encode() + openssl("passwd", "-apr1", PASSWORD))
        (here / "origins.pem").write_bytes(net.ca_file.read_bytes())
        (here / "squid.conf").write_text(
            _CONFIG.format(
                here=here, address=address, port=PORT, inspecting=INSPECTING_PORT, resolver=RESOLVER
            )
        )
        for path in here, *here.iterdir():  # it runs as an account of its own
            path.chmod(0o777)
        argv = ["/usr/sbin/squid", "-N", "-n", f"test{os.getpid()}", "-f", here / "squid.conf"]
        # In a PID namespace its helpers end with it, and with its own /dev/shm it leaves nothing there.
        apart = ["unshare", "--pid", "--kill-child", "--mount", "sh", "-c"]
        script = 'mount -t tmpfs none /dev/shm && "$@"; exit'
        with subprocess.Popen([*net.outside.wrapper, *apart, script, "sh", *argv]) as process:

            def listens():
                assert process.poll() is None, (here / "cache.log").read_text()
                with (
                    suppress(OSError),
                    net.outside.entered(),
                    socket.create_connection((address, INSPECTING_PORT)),
                ):
                    return True
                return False

            try:
                until(listens)
                yield Squid(here, address)
            finally:
                process.kill()
