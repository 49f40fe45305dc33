"""Measures the speed and the server's memory growth when uploading and downloading a 1 GiB file."""

import hashlib
import os
import time
from pathlib import Path

from benchmarks.stats import read_proc_kib
from tests.support.server import running_server


def main() -> None:
    with running_server() as server:
        box, chunk, process = server.client().create(), os.urandom(1 << 20), f"/proc/{server.process.pid}"
        Path(f"{process}/clear_refs").write_text("5")  # reset the peak RSS (VmHWM)
        before, began = read_proc_kib(f"{process}/status", "VmRSS"), time.perf_counter()
        box.write("big", (chunk for _ in range(1024)))
        written, sent, received = time.perf_counter(), hashlib.sha1(), hashlib.sha1()
        with box.stream("GET", "/files/content?path=big") as response:
            for data in response.iter_raw():
                received.update(data)
        read = time.perf_counter()
        for _ in range(1024):
            sent.update(chunk)
        assert sent.digest() == received.digest()
        growth = (read_proc_kib(f"{process}/status", "VmHWM") - before) / 1024
    rates = [2**30 / 1e6 / seconds for seconds in (written - began, read - written)]
    print(
        f"A 1 GiB file: {rates[0]:.0f} MB/s in, {rates[1]:.0f} MB/s out; the server grew by {growth:.1f} MiB"
    )


if __name__ == "__main__":
    main()
