"""Commands that create, list, change and delete sandboxes."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from sandlot.cli import main_command, printing, progress, publishing, session, values
from sandlot.cli.create_options import with_create_options
from sandlot.cli.creation import create_sandbox
from sandlot.cli.errors import CliError, for_each
from sandlot.cli.values import Json, SandboxRef, SandboxRefs

if TYPE_CHECKING:
    from sandlot import CreateOptions, Sandbox, SandboxInfo

app = typer.Typer()

_StopTimeout = Annotated[
    float | None,
    values.duration(
        "Send SIGTERM, and kill commands that still run after this long.", "--timeout", "--time", "-t"
    ),
]


@app.command()
@with_create_options
def create(
    create_options: "CreateOptions",
    context: typer.Context,
    extra: Annotated[list[str] | None, typer.Argument(hidden=True, metavar="")] = None,
    publish: publishing.Publish = None,
    id: Annotated[
        str | None, typer.Option(help="Reuse the disk that `rm --keep-disk` kept under this id.")
    ] = None,
    wait: Annotated[
        bool,
        typer.Option(
            help="Wait for the image pull, clones and scripts. With --no-wait, follow up with `sandlot wait`."
        ),
    ] = True,
    as_json: Json = False,
) -> None:
    """Create a sandbox, and print its id.

    Progress goes to stderr. If the create fails or you press Ctrl-C, the sandbox is deleted. With --image,
    --repo or --script, the key needs the read:sandbox scope unless you give --no-wait.
    """
    if extra:
        context.fail("it takes no arguments: use --image and --main, or `sandlot run -d IMAGE PROGRAM`")
    create_options, ports = {**create_options, "id": id, "wait": wait}, publishing.parse(publish)
    with session.client() as client, create_sandbox(client, create_options, keep=True, ports=ports) as box:
        printing.result(box.info, as_json, box.id)


@app.command()
def wait(
    sandboxes: SandboxRefs,
    until_exit: Annotated[
        bool, typer.Option("--exit", help="Wait for the main command to exit, even without `run -d`.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Wait for sandboxes to start or to exit.

    After `create --no-wait`, this waits until they have started. After `run -d`, it waits until they exit and
    prints the exit code. Ctrl-C does not affect them.
    """
    with session.client() as client:
        for box in [session.find(client, name) for name in sandboxes]:
            if until_exit or box.info.main_options:
                code = main_command.wait(box)
                printing.json_line({"id": box.id, "name": box.name, "exit_code": code} if as_json else code)
                continue
            with progress.reporter(box.info.image) as reporter:
                info = box.wait(on_step=reporter.step, on_progress=reporter.pull)
            printing.result(info, as_json, info.name, info.state)


@app.command()
def ls(
    state: Annotated[
        list[str] | None, typer.Option(help="Only sandboxes in this state, such as running. Repeatable.")
    ] = None,
    tier: Annotated[
        Literal["ephemeral", "persistent"] | None, typer.Option(help="Only sandboxes of this tier.")
    ] = None,
    template: Annotated[str | None, typer.Option(help="Only sandboxes from this template.")] = None,
    label: values.LabelFilter = None,
    external_user: Annotated[
        str | None, typer.Option(metavar="ID", help="Only sandboxes of this external user.")
    ] = None,
    external_project: Annotated[
        str | None, typer.Option(metavar="ID", help="Only sandboxes of this external project.")
    ] = None,
    everyone: values.AllTenants = False,
    limit: Annotated[int | None, typer.Option(min=1, help="Show only this many of the newest.")] = None,
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Print only ids.")] = False,
    as_json: Json = False,
) -> None:
    """List sandboxes, newest first."""
    with session.client() as client:
        found = client.sandboxes.list(
            states=state or (),
            tier=tier,
            template=template,
            labels=values.parse_pairs(label),
            external_user_id=external_user,
            external_project_id=external_project,
            everyone=everyone,
            limit=limit,
        )
    if quiet and as_json:
        printing.json_line([info.id for info in found])
    elif quiet:
        for info in found:
            printing.line(info.id)
    else:
        owner = {"owner": _format_owner} if everyone else {}
        printing.table(
            found,
            as_json,
            name="name",
            state="state",
            **owner,
            created="created_at",
            id="id",
            labels="labels",
        )


def _format_owner(info: "SandboxInfo") -> str:
    return f"{info.owner.org}/{info.owner.principal}" if info.owner.org else info.owner.principal


@app.command()
def get(sandbox: SandboxRef, as_json: Json = False) -> None:
    """Show a sandbox, with its timeline."""
    with session.sandbox(sandbox) as box:
        printing.result(box.info, as_json)


@app.command()
def update(
    sandbox: SandboxRef,
    name: Annotated[str | None, typer.Option(help="The new name.")] = None,
    label: values.Labels = None,
    unlabel: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Remove a label. Repeatable.")
    ] = None,
    idle: values.Idle = None,
    ttl: values.Ttl = None,
    hard_ttl: values.HardTtl = None,
    auto_resume: values.AutoResume = None,
    as_json: Json = False,
) -> None:
    """Change a sandbox's name, labels or timers."""
    with session.sandbox(sandbox) as box:
        if missing := set(unlabel or ()) - set(box.info.labels):
            raise CliError(f"{box.name} has no label {min(missing)!r}. `sandlot get` shows its labels.")
        kept = {name: value for name, value in box.info.labels.items() if name not in (unlabel or ())}
        info = box.update(
            name=name,
            labels=kept | values.parse_pairs(label) if label or unlabel else None,
            auto_stop_minutes=idle and idle / 60,
            ttl_seconds=ttl,
            hard_ttl_seconds=hard_ttl,
            auto_resume=auto_resume,
        )
    printing.result(info, as_json, info.name, "updated")


@app.command()
def rename(
    sandbox: SandboxRef, name: Annotated[str, typer.Argument(help="The new name.")], as_json: Json = False
) -> None:
    """Rename a sandbox."""
    update(sandbox, name, as_json=as_json)


def _apply_to_each(names: list[str], as_json: bool, step: "Callable[[Sandbox], SandboxInfo]") -> None:
    def apply(name: str) -> None:
        info = step(session.find(client, name))
        printing.result(info, as_json, info.name, info.state)

    with session.client() as client:
        for_each(names, apply)


@app.command()
def pause(sandboxes: SandboxRefs, as_json: Json = False) -> None:
    """Pause sandboxes. Their processes are frozen and keep their memory."""
    _apply_to_each(sandboxes, as_json, lambda box: box.pause())


@app.command()
def hibernate(sandboxes: SandboxRefs, as_json: Json = False) -> None:
    """Pause sandboxes, and move their memory to disk. Needs gVisor."""
    _apply_to_each(sandboxes, as_json, lambda box: box.hibernate())


@app.command()
def resume(sandboxes: SandboxRefs, as_json: Json = False) -> None:
    """Resume paused sandboxes."""
    _apply_to_each(sandboxes, as_json, lambda box: box.resume())


@app.command()
def stop(sandboxes: SandboxRefs, timeout: _StopTimeout = None, as_json: Json = False) -> None:
    """Stop sandboxes. Their processes end, and their files are kept."""
    _apply_to_each(sandboxes, as_json, lambda box: main_command.stop(box, timeout))


@app.command()
def kill(
    sandboxes: SandboxRefs,
    signal: Annotated[
        str,
        typer.Option(
            "--signal",
            "-s",
            help="The signal. Any but SIGKILL, such as SIGHUP, is only sent to the main command.",
        ),
    ] = "SIGKILL",
    as_json: Json = False,
) -> None:
    """Kill the commands in sandboxes, and stop them. Their files are kept."""

    def send(box: "Sandbox") -> "SandboxInfo":
        if signal.upper() in ("SIGKILL", "KILL", "9"):
            return main_command.stop(box, 0)
        if not (command := main_command.find(box)):
            raise CliError(f"{box.name} has no main command. Use `sandlot commands kill --signal`.")
        command.signal(int(signal) if signal.isdecimal() else signal)
        return box.info

    _apply_to_each(sandboxes, as_json, send)


@app.command()
def restart(sandboxes: SandboxRefs, timeout: _StopTimeout = None, as_json: Json = False) -> None:
    """Stop sandboxes and start them again."""

    def restart_one(box: "Sandbox") -> "SandboxInfo":
        if main_command.has_auto_remove(box):
            raise CliError(
                f"{box.name} was run with --rm, so stopping it would delete it. Use `sandlot run` again."
            )
        main_command.stop(box, timeout)
        return box.start()

    _apply_to_each(sandboxes, as_json, restart_one)


@app.command()
def start(sandboxes: SandboxRefs, as_json: Json = False) -> None:
    """Start stopped sandboxes."""
    _apply_to_each(sandboxes, as_json, lambda box: box.start())


@app.command()
def rm(
    sandboxes: SandboxRefs,
    keep_disk: Annotated[
        bool, typer.Option("--keep-disk", help="Keep the disk, for `create --id` to reuse.")
    ] = False,
    force: Annotated[bool, typer.Option("--force", "-f", help="Ignore sandboxes that do not exist.")] = False,
    volumes: Annotated[
        bool, typer.Option("--volumes", "-v", hidden=True)
    ] = False,  # there are no anonymous volumes
    as_json: Json = False,
) -> None:
    """Delete sandboxes and their files, in any state. One failure does not stop the rest."""

    def delete(name: str) -> None:
        box = session.find(client, name)
        box.delete(keep_disk=keep_disk)
        if as_json:
            printing.json_line({"id": box.id, "name": box.name, "disk_kept": keep_disk})
        else:
            printing.line(box.name, f"deleted; its disk is kept as {box.id}" if keep_disk else "deleted")

    with session.client() as client:
        for_each(sandboxes, delete, missing_ok=force)
