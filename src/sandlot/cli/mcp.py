"""The `mcp` command."""

import sys
from typing import Annotated

import typer

from sandlot.cli import printing, session
from sandlot.cli.errors import CliError

app = typer.Typer()


@app.command()
def mcp(
    listen: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT", help="Serve HTTP at /mcp on this address. Each caller sends its own key."
        ),
    ] = None,
    allow_host: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="Another host name that callers use to reach --listen. Repeatable."
        ),
    ] = None,
) -> None:
    """Run an MCP server that offers sandboxes as tools, on stdio or over HTTP."""
    import asyncio

    if listen is not None:
        from sandlot.mcp import http

        asyncio.run(http.serve(listen, allow_host or [], session.ensure_server_running, printing.notice))
    elif allow_host:
        raise CliError("--allow-host is for HTTP. Add --listen HOST:PORT.")
    else:
        from sandlot.mcp import stdio

        if sys.stdin and sys.stdin.isatty():
            printing.notice(
                "waiting for MCP on stdin. This command is for an MCP client to start; Ctrl-C ends it."
            )
        asyncio.run(stdio.serve(_prepare))


def _prepare() -> None:
    """Start the local server if needed. A failure becomes a tool error, which the model can report."""
    from sandlot.sdk.errors import ConnectionFailed

    try:
        session.ensure_server_running()
    except CliError as error:
        raise ConnectionFailed(error.format_message()) from None
    except OSError as error:
        raise ConnectionFailed(f"the server did not start: {error}.") from None
