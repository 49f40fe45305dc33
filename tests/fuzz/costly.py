"""A script that gives each parser its worst known input, in a child with CPU time and memory limits.

The limits are far above what a linear parser needs, and far below what a quadratic one needs.
"""

import io
import json
import os
import resource
import signal
import tarfile
import tempfile
import traceback
from contextlib import suppress
from pathlib import Path

from sandlot.api.vendors.sandboxd import webapp
from sandlot.backends.local.images import tarballs
from sandlot.model import dockerfile
from sandlot.model.errors import Invalid
from sandlot.sdk import archives, templates
from sandlot.sdk.errors import UnsafeDownload
from tests.fuzz.target import load

CPU_SECONDS, MEMORY = 3, 128 << 20
MIB = 1 << 20
TARGETS = load()
CASES = {}


def repeated(target, start, piece, end="", size=MIB):
    """`piece` may contain {n}, which is replaced by a counter."""

    def case():
        count = (size - len(start) - len(end)) // len(piece.replace("{n}", "12345"))
        middle = (
            "".join(piece.replace("{n}", str(n)) for n in range(count)) if "{n}" in piece else piece * count
        )
        TARGETS[target].run((start + middle + end).encode())

    CASES[f"{target}: {start[:30]!r} and many {piece!r}"] = case


for each in "a", " ", "a ", '"a"', "$a", "\\\n", "${a:-", "\\$":
    repeated("dockerfiles", "FROM a\nENV A=", each)
repeated("dockerfiles", 'FROM a\nRUN "', "a")
repeated("dockerfiles", "FROM a\nRUN ", "[")
repeated("dockerfiles", "FROM a\nCOPY ", "--chown=a ")
repeated("dockerfiles", "FROM a\nCOPY ", "a ")
repeated("dockerfiles", "FROM a\n", "RUN a\n")
repeated("dockerfiles", "FROM a\n", "CMD a\n")
repeated("dockerfiles", f"ARG a={'x' * 60_000}\nARG ", "b{n}=$a$a ")
repeated("dockerfiles", f"ARG a={'$$' * 30_000}\nFROM a\nARG ", "a ")
repeated("dockerfiles", f"FROM a\nSHELL {json.dumps(['a'] * 50_000)}\n", "RUN a\n")
repeated("dockerfiles", f"FROM a\nSHELL {json.dumps(['a'] * 50_000)}\n", "CMD a\n")
for each in "*a", "**/a/", "[", "**":
    repeated("dockerignore", "", each, "b", size=40_000)
for name, each in ("policy_rules", "a."), ("image_names", "a-"), ("ids", "0"), ("amounts", "1"):
    repeated(name, "", each, "!")
for each in "[", "[]", '"', "\\", "1", "0,", '{"a":':
    repeated("json_bodies", "", each)
for name in "sni", "gateway_requests", "preview_requests":
    for each in "a", " ", "a: b\r\n", "\nhost:":
        repeated(name, "GET / HTTP/1.1\r\nHost: site.test\r\nA: ", each, "\r\n\r\n")
for name in "gateway_answers", "preview_answers":
    repeated(name, "HTTP/1.1 200 OK\r\nA: ", " ", "\r\n\r\n")


def case(function):
    CASES[function.__name__] = function


@case
def blank_lines_in_a_dockerfile():
    assert not templates._COPY.search("\n" * MIB)


@case
def spaces_in_a_builds_output():
    assert webapp.parse_build_output(" " * MIB)[1] is None


@case
def a_large_build_argument_declared_often():
    with suppress(Invalid):
        dockerfile.parse_dockerfile("FROM a\nARG " + "a " * 200_000, {"a": "$" * 500_000}, "")


def header(kind, content=b"", size=None):
    member = tarfile.TarInfo("a")
    member.type, member.size = kind, len(content) if size is None else size
    return member.tobuf(tarfile.GNU_FORMAT) + content + bytes(-len(content) % 512)


def record(text):
    return b"%07d %b\n" % (len(text) + 9, text)


FILE = header(tarfile.REGTYPE)
TARS = {
    "digits in a header": lambda size: (header(b"x", record(b"a=" + b"1" * size)) + FILE) * 8,
    "records that overlap": lambda size: header(b"x", b"2 " * (size // 2) + b"=") + FILE,
    "a global header for many members": lambda size: (
        header(b"g", b"".join(record(b"%x=" % n) for n in range(size // 16))) + FILE * 5000
    ),
    "a size that leads back": lambda size: FILE + header(b"x", record(b"size=-1536")) + FILE,
    "a header that claims a terabyte": lambda size: header(b"L", size=1 << 40),
    "a sparse map": lambda size: (
        header(b"x", record(b"GNU.sparse.major=1") + record(b"GNU.sparse.minor=0"))
        + header(tarfile.REGTYPE, b"99999999\n" + b"999\n" * (2 * MIB))
    ),
}


def check_upload(tar):
    with tempfile.NamedTemporaryFile() as file, suppress(Invalid):
        os.write(file.fileno(), tar + bytes(1024))
        tarballs.validate_and_hash(Path(file.name))


def unpack_download(tar):
    with tempfile.TemporaryDirectory() as directory, suppress(UnsafeDownload):
        archives.unpack(io.BytesIO(tar + bytes(1024)), Path(directory))


for name, make in TARS.items():
    CASES[f"an upload with {name}"] = lambda make=make: check_upload(make(MIB - 1024))
    CASES[f"a download with {name}"] = lambda make=make: unpack_download(make(60_000))


def run_with_limits(function):
    if pid := os.fork():
        code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        return {0: "", 1: "an exception", 2: "too much memory", -signal.SIGKILL: "too much time"}[code]
    try:
        mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (mapped + MEMORY,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (CPU_SECONDS,) * 2)
        function()
        os._exit(0)
    except MemoryError:
        os._exit(2)
    except BaseException:
        traceback.print_exc(-3)
    finally:
        os._exit(1)


if __name__ == "__main__":
    print(json.dumps({name: run_with_limits(function) for name, function in CASES.items()}))
