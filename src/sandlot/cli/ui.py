"""The `ui` command, which opens the dashboard."""

import os
import sys
from typing import Annotated

import typer

from sandlot.cli import printing, session

app = typer.Typer()


@app.command()
def ui(
    browser: Annotated[
        bool, typer.Option(help="Open the link in a browser. With --no-browser, only print it.")
    ] = True,
) -> None:
    """Open the dashboard, signed in."""
    with session.client() as client:
        link = client.dashboard_link()
    print(link, flush=True)
    opened = browser and _open(link)
    printing.notice(
        f"{'opened it' if opened else 'open this'} in your browser. It works once, within a minute."
    )


def _open(link: str) -> bool:
    import webbrowser

    # With no display, Python would start a text browser, which would use up the link and show nothing.
    if sys.platform == "linux" and not any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER"))):
        return False
    return webbrowser.open(link)
