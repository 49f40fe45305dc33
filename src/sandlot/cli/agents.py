"""Commands for coding agent tasks."""

import json
import threading
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer
from typer import Argument, Option

from sandlot.cli import environment, interrupts, printing, session, stdio, transcript, values
from sandlot.cli.errors import CliError
from sandlot.cli.shared_options import with_options
from sandlot.cli.values import Json, SandboxRef
from sandlot.sdk.errors import SandlotError
from sandlot.settings.text import lookalike_hint, read_text

if TYPE_CHECKING:
    from sandlot import Sandbox, Sync, Task
    from sandlot.sdk.tasks import McpServer, TaskOptions

app = typer.Typer()
agent = values.add_group(app, "agent", "Run coding agents in a sandbox.")

_Task = Annotated[str | None, Argument(help="The task's id. Default: the newest task.")]
_Request = Annotated[str, Argument(help="The id of the permission request.")]
_JsonLines = Annotated[bool, Option("--json", help="Print each event as a line of JSON.")]
_Verbose = Annotated[
    bool, Option("--verbose", help="Also show the agent's thinking, its log and full tool output.")
]


def _task_options(
    name: Annotated[
        str | None, Option("--agent", "-a", help="The agent, such as claude-code. See `agent kinds`.")
    ] = None,
    continues: Annotated[
        str | None, Option(metavar="TASK", help="Continue this task's conversation.")
    ] = None,
    model: Annotated[str | None, Option("--model", "-m", help="The model, as the agent names it.")] = None,
    system_prompt: Annotated[
        str | None, Option(metavar="TEXT", help="Add this to the system prompt. @FILE reads it from a file.")
    ] = None,
    allow_tool: Annotated[
        list[str] | None, Option(metavar="TOOL", help="Allow only these tools. Repeatable.")
    ] = None,
    no_tools: Annotated[bool, Option("--no-tools", help="Allow no tools.")] = False,
    deny_tool: Annotated[
        list[str] | None, Option(metavar="TOOL", help="Forbid this tool. Repeatable.")
    ] = None,
    mcp_config: Annotated[
        Path | None,
        Option(metavar="FILE", help="A JSON file with an mcpServers object. The servers run in the sandbox."),
    ] = None,
    max_tokens: Annotated[int | None, Option(help="The token limit for one model response.")] = None,
    permissions: Annotated[
        Literal["auto", "ask", "plan"] | None,
        Option(
            help="auto (the default) never asks, ask requests permission for tool calls, and plan changes "
            "nothing."
        ),
    ] = None,
    env: values.Env = None,
    env_file: values.EnvFiles = None,
    credential: values.Credentials = None,
    user: values.User = None,
    cwd: values.Cwd = None,
    timeout: Annotated[float | None, values.duration("Stop the agent after this long.")] = None,
    checkpoint: Annotated[
        bool, Option("--checkpoint", help="Commit everything in the working directory first.")
    ] = False,
    check: Annotated[
        str | None, Option(metavar="LINE", help="A shell command to run afterwards, such as the tests.")
    ] = None,
    check_timeout: Annotated[
        float | None, values.duration("The time limit for --check. Default: 2m.")
    ] = None,
    push: Annotated[
        str | None, Option(metavar="URL", help="Commit and push to this remote afterwards.")
    ] = None,
    push_branch: Annotated[
        str | None, Option(metavar="BRANCH", help="The branch to push to. Default: main.")
    ] = None,
    push_credential: Annotated[
        str | None, Option(metavar="NAME", help="The stored credential for --push.")
    ] = None,
) -> "TaskOptions":
    if no_tools and allow_tool:
        raise typer.BadParameter("it does not go with --allow-tool", param_hint="--no-tools")
    return {
        "agent": name,
        "continues": continues,
        "model": model,
        "system_prompt": system_prompt and values.text_or_file(system_prompt),
        "allowed_tools": [] if no_tools else allow_tool or None,
        "denied_tools": deny_tool,
        "mcp_servers": _mcp_servers(mcp_config) if mcp_config else None,
        "max_tokens": max_tokens,
        "permissions": permissions,
        "env": environment.collect_env(env_file, env),
        "credentials": credential,
        "user": user,
        "cwd": cwd,
        "timeout": timeout,
        "checkpoint": checkpoint,
        "check": values.dependent_options("--check", command=check, timeout_seconds=check_timeout),
        "push": values.dependent_options("--push", url=push, branch=push_branch, credential=push_credential),
    }


def _mcp_servers(file: Path) -> "dict[str, McpServer]":
    try:
        servers: dict[str, McpServer] = json.loads(read_text(file))["mcpServers"]
    except json.JSONDecodeError as error:
        hint = lookalike_hint(error.doc[error.pos : error.pos + 1]) or "JSON has no comments or final commas."
        raise CliError(f"{file}, line {error.lineno}: this is not JSON: {error.msg}. {hint}") from None
    except (ValueError, KeyError, TypeError):
        raise CliError(f'{file}: write it as {{"mcpServers": {{NAME: {{"command": ...}}}}}}.') from None
    return servers


@agent.command()
@with_options(_task_options)
def run(
    options: "TaskOptions",
    context: typer.Context,
    sandbox: SandboxRef,
    prompt: Annotated[str, Argument(help="The prompt, or - to read it from stdin.")],
    resume: Annotated[bool, Option("--continue", "-c", help="Continue the newest conversation.")] = False,
    detach: values.Detach = False,
    verbose: _Verbose = False,
    as_json: _JsonLines = False,
) -> None:
    """Give an agent a prompt, and show what it does.

    The agent's text goes to stdout. Its tool calls and a summary go to stderr. Ctrl-C cancels the task, and
    --detach prints its id. At a terminal you are asked about permission requests, except with --json.

    The exit code is 0 if the task, its check and its push all succeeded.
    """
    if resume and options["continues"]:
        context.fail("give --continue or --continues, and not both")
    if not (resume or options["continues"] or options["agent"]):
        context.fail("name an agent with --agent, or use --continue")
    prompt = stdio.argument_or_stdin(prompt)
    signals: list[int] = []

    def cancel() -> None:
        with suppress(SandlotError):
            task.cancel()

    def interrupt(number: int) -> None:
        signals.append(number)
        threading.Thread(target=cancel, daemon=True).start()

    with session.sandbox(sandbox) as box:
        if resume:
            options["continues"] = _find_task(box, None).id
        with interrupts.handle_signals(signals.append):
            task = box.tasks.start(prompt, **options)
        if signals:
            cancel()
        elif detach:
            return printing.result(task.info, as_json, task.id)
        with interrupts.handle_signals(interrupt):
            code = transcript.follow(task, box.name, as_json=as_json, verbose=verbose)
    raise typer.Exit(128 + signals[0] if signals else code)


def _find_task(box: "Sandbox", id: str | None) -> "Task[Sync]":
    if id:
        return box.tasks.get(id)
    if not (found := box.tasks.list()):
        raise CliError(f"{box.name} has had no task. Start one with `sandlot agent run --agent`.")
    return found[-1]


@agent.command()
def attach(
    sandbox: SandboxRef, task: _Task = None, verbose: _Verbose = False, as_json: _JsonLines = False
) -> None:
    """Show a task from start to end, and exit as `agent run` does. Ctrl-C leaves it running."""
    with session.sandbox(sandbox) as box:
        raise typer.Exit(transcript.follow(_find_task(box, task), box.name, as_json=as_json, verbose=verbose))


@agent.command()
def ls(sandbox: SandboxRef, as_json: Json = False) -> None:
    """List a sandbox's tasks, oldest first."""
    with session.sandbox(sandbox) as box:
        found = [task.info for task in box.tasks.list()]
    printing.table(
        found,
        as_json,
        id="id",
        agent="agent",
        state="state",
        created="created_at",
        tokens=lambda info: info.tokens.total,
        failure="failure",
    )


@agent.command()
def get(sandbox: SandboxRef, task: _Task = None, as_json: Json = False) -> None:
    """Show a task and its result."""
    with session.sandbox(sandbox) as box:
        printing.result(_find_task(box, task).info, as_json)


@agent.command()
def cancel(sandbox: SandboxRef, task: _Task = None, as_json: Json = False) -> None:
    """Cancel a task, and wait until it has ended."""
    with session.sandbox(sandbox) as box:
        found = _find_task(box, task)
        found.cancel()
        info = found.wait()
    printing.result(info, as_json, info.id, info.state)


@agent.command()
def allow(sandbox: SandboxRef, request: _Request) -> None:
    """Allow a tool call that the running task asked permission for."""
    with session.sandbox(sandbox) as box:
        _find_task(box, None).allow(request)


@agent.command()
def deny(
    sandbox: SandboxRef,
    request: _Request,
    message: Annotated[str | None, Option(help="The reason, which the agent sees.")] = None,
) -> None:
    """Deny a tool call that the running task asked permission for."""
    with session.sandbox(sandbox) as box:
        _find_task(box, None).deny(request, message)


@agent.command()
def kinds(as_json: Json = False) -> None:
    """List the supported agents, with their API key variables and options."""
    with session.client() as client:
        found = client.agents()
    printing.table(
        found, as_json, name="name", key="key_variables", permissions="permissions", options="options"
    )
