"""Commands that run and stop the server, and check its host."""

import os
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from sandlot.cli import printing
from sandlot.cli.errors import CliError
from sandlot.cli.values import Json

app = typer.Typer()

DataDirOption = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR", help="The data directory. Default: SANDLOT_DATA_DIR, or ~/.local/share/sandlot."
    ),
]
ConfigOption = Annotated[Path | None, typer.Option(metavar="FILE", help="The settings file, in TOML.")]
ListenOption = Annotated[
    list[str] | None,
    typer.Option(
        metavar="HOST:PORT[=API]",
        help="An address to listen on, optionally for one API only. Default: 127.0.0.1:7070. Repeatable.",
    ),
]


def require_linux() -> None:
    if sys.platform != "linux":
        raise CliError("the server runs only on Linux. Run this there.")


def resolve_data_dir(data_dir: Path | None, config: Path | None) -> Path:
    """Return the data directory that these options select."""
    from sandlot.sdk.local import LocalServer
    from sandlot.settings.paths import expand

    if config:
        os.environ["SANDLOT_CONFIG"] = str(config)
    try:
        return expand(str(data_dir)) if data_dir else LocalServer().data_dir
    except ValueError as error:
        raise CliError(f"--data-dir: {error}.") from None


def require_ownership(data_dir: Path) -> None:
    """Refuse another user's data directory. Root would leave files there that its owner cannot open."""
    try:
        own = (data_dir / "local").stat().st_uid == os.geteuid()
    except (FileNotFoundError, NotADirectoryError):
        return
    except PermissionError:
        own = False
    if not own:
        raise CliError(
            f"{data_dir} is another user's data directory. Run this as that user, or set SANDLOT_DATA_DIR."
        )


@app.command()
def serve(
    data_dir: DataDirOption = None,
    listen: ListenOption = None,
    config: ConfigOption = None,
    in_background: Annotated[bool, typer.Option("--in-background", hidden=True)] = False,
) -> None:
    """Run the server in the foreground, until Ctrl-C or `sandlot shutdown`."""
    require_linux()
    from sandlot.server.serve import serve
    from sandlot.settings.load import load

    settings = load(
        config, data_dir=data_dir, listen=listen or None, log_format="json" if in_background else None
    )
    if in_background:
        os.chdir("/")  # the caller's directory may be unmounted or removed
    serve(settings)


@app.command()
def shutdown(
    data_dir: DataDirOption = None,
    config: ConfigOption = None,
    stop_sandboxes: Annotated[
        bool,
        typer.Option(
            "--stop-sandboxes",
            help="Also stop the sandboxes, which otherwise keep running. Their files are kept.",
        ),
    ] = False,
) -> None:
    """Shut down the server on this machine."""
    require_linux()
    from sandlot.server.shutdown import shut_down

    path = resolve_data_dir(data_dir, config)
    if not shut_down(path, stop_sandboxes):
        printing.notice(f"no server was running on {path}")
    elif stop_sandboxes:
        printing.notice("the server has shut down, and its sandboxes are stopped")
    else:
        printing.notice("the server has shut down; its sandboxes keep running")


@app.command()
def doctor(config: ConfigOption = None, as_json: Json = False) -> None:
    """Check this host, and show how to fix what is missing. Exits with 1 if a server cannot start."""
    require_linux()
    from sandlot.backends.local.diagnostics.doctor import run_checks
    from sandlot.settings.load import load

    found = list(run_checks(load(config)))
    if as_json:
        printing.json_line([asdict(check) for check in found])
    else:
        cells = [
            ("ok", check.name, check.detail)
            if check.ok
            else ("FAILED" if check.required else "missing", check.name, f"{check.detail}. {check.fix}")
            for check in found
        ]
        printing.rows(cells)
    raise typer.Exit(int(any(check.required and not check.ok for check in found)))
