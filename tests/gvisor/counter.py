"""A program whose state is in its memory alone."""

from tests.support.waiting import until

_PROGRAM = """
import itertools, os, socket
secret, listener = os.urandom(8).hex(), socket.create_server(("127.0.0.1", 8000))
{}
for count in itertools.count(1):
    with listener.accept()[0] as caller:
        caller.sendall(f"{{secret}} {{count}}".encode())
"""
_QUERY = "cat < /dev/tcp/127.0.0.1/8000"


def start(box, first=""):
    """Start the counter and return its secret. The count is then 1."""
    box.spawn(["python3", "-c", _PROGRAM.format(first)])
    return until(lambda: box.exec(_QUERY)["stdout"]).split()[0]


def query(box):
    secret, count = box.out(_QUERY).split()
    return secret, int(count)
