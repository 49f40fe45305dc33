"""What counts as a good request for a task."""

import hashlib
import re
from dataclasses import fields

from sandlot.core import rules
from sandlot.core.agents.providers import PROVIDERS
from sandlot.core.inside.commands import check_command
from sandlot.model.errors import Invalid, suggest
from sandlot.model.guest import CommandRequest
from sandlot.model.tasks import Options, Task, TaskRequest

_MAX_PROMPT = 512 << 10
_MAX_SYSTEM_PROMPT = 64 << 10
_MAX_TIMEOUT = 7 * 86400


def check(request: TaskRequest) -> None:
    if request.agent not in PROVIDERS:
        message = f"agent must name a coding agent. {suggest(request.agent[:64], PROVIDERS)}"
        raise Invalid(message, code="unknown_agent", field="agent")
    if not request.prompt.strip():
        raise Invalid("prompt is empty. Say what the agent is to do.", field="prompt")
    _prose("prompt", request.prompt, _MAX_PROMPT)
    check_command(CommandRequest(["sh"], env=request.env, cwd=request.cwd, user=request.user))
    if request.timeout is not None:
        rules.between("timeout_seconds", request.timeout, 0.001, _MAX_TIMEOUT)
    if request.check:
        rules.arguments("check.command", [request.check.command])
        rules.between("check.timeout_seconds", request.check.timeout, 0.001, _MAX_TIMEOUT)
    _honoured(request.agent, request.options)
    _options(request.options)


def system_digest(request: TaskRequest, last: Task | None) -> str:
    """For a task that follows `last`. A new system prompt is refused if the agent would ignore it."""
    given = request.options.system_prompt
    digest = hashlib.sha256(given.encode()).hexdigest()
    if not last or not last.session:
        return digest
    if given and digest != last.system_digest and PROVIDERS[request.agent].keeps_system_prompt:
        message = f"{request.agent} cannot change a conversation's system_prompt. Leave it out."
        raise Invalid(message, code="unsupported_option", field="system_prompt")
    return last.system_digest


def _honoured(agent: str, options: Options) -> None:
    for name in (each.name for each in fields(Options)):
        value = getattr(options, name)
        able = [
            other
            for other, provider in PROVIDERS.items()
            if (value in provider.permissions if name == "permissions" else name in provider.options)
        ]
        if value != getattr(Options(), name) and agent not in able:
            what = f"{name} {value!r}" if name == "permissions" else name
            message = f"{agent} cannot honour {what}. Leave it out, or use {' or '.join(able)}."
            raise Invalid(message, code="unsupported_option", field=name)


def _options(options: Options) -> None:
    rules.text("model", options.model, 256)
    _prose("system_prompt", options.system_prompt, _MAX_SYSTEM_PROMPT)
    if options.max_tokens is not None:
        rules.between("max_tokens", options.max_tokens, 1, 10**7)
    for field, tools in ("allowed_tools", options.allowed_tools), ("denied_tools", options.denied_tools):
        if len(tools or ()) > 128 or not all(re.fullmatch(r"[\w*.-]+(\(.+\))?", it) for it in tools or ()):
            raise Invalid(f"{field} takes up to 128 tools, each in an entry of its own.", field=field)
        for tool in tools or ():
            rules.text(field, tool, 256)
    rules.between("the number of mcp_servers", len(options.mcp_servers), 0, 32)
    for name, server in options.mcp_servers.items():
        if not re.fullmatch(r"[A-Za-z0-9][\w-]{0,63}", name, re.ASCII):
            message = "a name in mcp_servers must be 1 to 64 letters, digits, hyphens and underscores."
            raise Invalid(message, field="mcp_servers")
        rules.arguments(f"mcp_servers.{name}.command", [server.command, *server.args])
        rules.environment(server.env)


def _prose(field: str, text: str, most: int) -> None:
    if "\0" in text or len(text.encode()) > most:
        raise Invalid(f"{field} must be under {most >> 10} KiB, with no NUL. Name a file in it.", field=field)
