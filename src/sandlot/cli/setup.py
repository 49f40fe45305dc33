"""The `setup` command, which prepares this host to run a server."""

import os
import shlex
import subprocess
import sys
from pathlib import Path
from typing import Annotated

import typer

from sandlot.cli import printing, server
from sandlot.cli.errors import CliError

app = typer.Typer()


@app.command()
def setup(
    context: typer.Context,
    gvisor: Annotated[
        bool, typer.Option("--gvisor", help="Also install what gVisor (the runsc runtime) needs.")
    ] = False,
    rootless: Annotated[
        bool,
        typer.Option(
            "--rootless", help="Also install what a non-root server needs. Implied if you are not root."
        ),
    ] = False,
    systemd: Annotated[
        bool, typer.Option("--systemd", help="Also write a systemd unit for the server.")
    ] = False,
    data_dir: server.DataDirOption = None,
    listen: server.ListenOption = None,
    config: server.ConfigOption = None,
    force: Annotated[bool, typer.Option("--force", help="Overwrite an existing unit that differs.")] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Change nothing: list the packages and print the unit.")
    ] = False,
) -> None:
    """Install the system packages that a server needs.

    Without root, this prints the command to run instead. --data-dir, --listen and --config apply to the
    systemd unit.
    """
    server.require_linux()
    if not systemd and (data_dir or listen or config or force):
        context.fail("--data-dir, --listen, --config and --force go with --systemd")
    user = os.geteuid() != 0
    # Render the unit first, because that validates the options.
    unit_text = _render_unit(user, data_dir, listen, config) if systemd else None
    complete = _install_packages(gvisor, rootless or user, install=not (dry_run or user))
    if unit_text and dry_run:
        print(unit_text, end="", flush=True)
    elif unit_text:
        _write_unit(unit_text, user, force)
    raise typer.Exit(0 if complete or dry_run else 1)


def _install_packages(gvisor: bool, rootless: bool, *, install: bool) -> bool:
    """Install or list the missing packages. Return whether all are now installed."""
    from sandlot.settings import packages
    from sandlot.settings.packages import Feature

    manager = packages.detect_manager()
    wanted = {
        Feature.SERVER: True,
        Feature.APT: manager == "apt-get",
        Feature.GVISOR: gvisor,
        Feature.ROOTLESS: rootless,
    }
    uses = [use for use in wanted if wanted[use]]
    names = {
        requirement: manager and requirement.package(manager)
        for requirement in packages.missing_requirements(uses)
    }
    if manager and any(names.values()):
        command = packages.install_command(manager, dict.fromkeys(filter(None, names.values())))
        if install:
            _run_installer(command)
            names = dict.fromkeys(packages.missing_requirements(uses))
        else:
            refresh = "sudo apt-get update && " * (manager == "apt-get")
            printing.notice(f"some system packages are missing. Run: {refresh}sudo {shlex.join(command)}")
    for requirement in (requirement for requirement, name in names.items() if not name):
        printing.notice(f"{requirement.program} is missing. {packages.install_hint(requirement.program)}")
    if not names:
        printing.notice("the system packages are installed; `sandlot doctor` checks the rest")
    return not names


def _run_installer(command: list[str]) -> None:
    from sandlot.settings import packages

    env = os.environ | {"PATH": packages.search_path(), "DEBIAN_FRONTEND": "noninteractive"}

    def run(*argv: str) -> int:
        printing.notice(f"running {shlex.join(argv)}")
        return subprocess.run(argv, env=env, stdin=subprocess.DEVNULL, stdout=2).returncode

    if command[0] == "apt-get":
        run("apt-get", "update")  # one dead third-party source fails it, yet the install may well succeed
    if run(*command):
        raise CliError(f"{command[0]} could not install them. Fix the error above, and run this again.")


def _render_unit(user: bool, data_dir: Path | None, listen: list[str] | None, config: Path | None) -> str:
    from sandlot.cli import systemd_unit
    from sandlot.settings.load import load

    config = config or (Path(named) if (named := os.environ.get("SANDLOT_CONFIG")) else None)
    settings = load(config, data_dir=data_dir, listen=listen or None)
    argv = [sys.executable, "-P", "-m", "sandlot", "serve", "--data-dir", str(settings.data_dir)]
    argv += ["--config", os.path.abspath(config)] if config else []
    argv += [word for address in listen or () for word in ("--listen", address)]
    # Other settings may be secrets, and a unit is world-readable.
    variables = {f"SANDLOT_{name.upper()}" for name in settings.model_fields_set - {"data_dir", "cache_dir"}}
    if left := sorted(variables & set(os.environ) - ({"SANDLOT_LISTEN"} if listen else set())):
        printing.notice(
            f"the unit leaves out {', '.join(left)}. Put these settings in a file, and give --config."
        )
    return systemd_unit.render(argv, user=user, environment={"SANDLOT_CACHE_DIR": str(settings.cache_dir)})


def _write_unit(text: str, user: bool, force: bool) -> None:
    from sandlot.cli import systemd_unit
    from sandlot.settings.durable import write_durably

    path = systemd_unit.unit_path(user=user)
    if path.exists() and path.read_bytes() != text.encode() and not force:
        raise CliError(f"{path} exists, and differs. See the new one with --dry-run, or give --force.")
    path.parent.mkdir(parents=True, exist_ok=True)
    write_durably(path, text)
    path.chmod(0o644)
    systemctl = "systemctl --user" if user else "systemctl"
    steps = [f"{systemctl} daemon-reload", f"{systemctl} enable --now sandlot"]
    printing.notice(f"wrote {path}. To start it: {' && '.join(['loginctl enable-linger'] * user + steps)}")
