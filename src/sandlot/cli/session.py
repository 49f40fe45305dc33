"""Opens the connection to the server."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sandlot import Client, Sandbox


def ensure_server_running() -> None:
    """Start the local server if SANDLOT_URL is unset and none is running."""
    if not os.environ.get("SANDLOT_URL", "").strip():
        from sandlot.cli.autostart import ensure_server

        ensure_server()


@contextmanager
def client() -> Iterator["Client"]:
    ensure_server_running()
    from sandlot import Client

    with Client() as connection:
        yield connection


@contextmanager
def sandbox(ref: str) -> Iterator["Sandbox"]:
    with client() as connection:
        yield find(connection, ref)


def find(connection: "Client", ref: str) -> "Sandbox":
    from sandlot import Sandbox

    return Sandbox.connect(ref, client=connection)
