"""The `sandlot` command. Each group of commands is a module with a Typer `app`, listed in app.py.

All of these modules load at every start, so they import the SDK, Rich and the server lazily.
"""

import gc


def main() -> None:
    try:
        gc.disable()  # imported objects live forever, so collecting now only costs time
        from sandlot.cli.app import run

        gc.freeze()
        gc.enable()
        run()
    except KeyboardInterrupt:  # Typer handles Ctrl-C once a command is running
        raise SystemExit(130) from None
