"""Validation of task requests."""

import hashlib
import re
from dataclasses import fields

from sandlot.core.coding_agents.providers import PROVIDERS
from sandlot.core.exec.service import check_command
from sandlot.model import validation
from sandlot.model.errors import Invalid, suggest
from sandlot.model.guest import CommandRequest
from sandlot.model.tasks import AgentOptions, Task, TaskRequest

_MAX_PROMPT = 512 << 10
_MAX_SYSTEM_PROMPT = 64 << 10
_MAX_TIMEOUT = 7 * 86400


def check_task_request(request: TaskRequest) -> None:
    if request.agent not in PROVIDERS:
        message = f"agent must name a coding agent. {suggest(request.agent[:64], PROVIDERS)}"
        raise Invalid(message, code="unknown_agent", field="agent")
    if not request.prompt.strip():
        raise Invalid("prompt is empty. Say what the agent is to do.", field="prompt")
    _check_prompt_text("prompt", request.prompt, _MAX_PROMPT)
    check_command(CommandRequest(["sh"], env=request.env, cwd=request.cwd, user=request.user))
    if request.timeout is not None:
        validation.check_range("timeout_seconds", request.timeout, 0.001, _MAX_TIMEOUT)
    if request.check:
        validation.check_arguments("check.command", [request.check.command])
        validation.check_range("check.timeout_seconds", request.check.timeout, 0.001, _MAX_TIMEOUT)
    _check_options_supported(request.agent, request.options)
    _check_options(request.options)


def system_digest(request: TaskRequest, last: Task | None) -> str:
    """Return the system prompt's digest for a task that follows `last`.

    A changed system prompt is rejected if the agent would ignore it.
    """
    given = request.options.system_prompt
    digest = hashlib.sha256(given.encode()).hexdigest()
    if not last or not last.session:
        return digest
    if given and digest != last.system_digest and PROVIDERS[request.agent].keeps_system_prompt:
        message = f"{request.agent} cannot change a conversation's system_prompt. Leave it out."
        raise Invalid(message, code="unsupported_option", field="system_prompt")
    return last.system_digest


def _check_options_supported(agent: str, options: AgentOptions) -> None:
    for name in (each.name for each in fields(AgentOptions)):
        value = getattr(options, name)
        supporting_agents = [
            other
            for other, provider in PROVIDERS.items()
            if (value in provider.permissions if name == "permissions" else name in provider.options)
        ]
        if value != getattr(AgentOptions(), name) and agent not in supporting_agents:
            what = f"{name} {value!r}" if name == "permissions" else name
            message = f"{agent} cannot honour {what}. Leave it out, or use {' or '.join(supporting_agents)}."
            raise Invalid(message, code="unsupported_option", field=name)


def _check_options(options: AgentOptions) -> None:
    validation.check_text("model", options.model, 256)
    _check_prompt_text("system_prompt", options.system_prompt, _MAX_SYSTEM_PROMPT)
    if options.max_tokens is not None:
        validation.check_range("max_tokens", options.max_tokens, 1, 10**7)
    for field, tools in ("allowed_tools", options.allowed_tools), ("denied_tools", options.denied_tools):
        if len(tools or ()) > 128 or not all(re.fullmatch(r"[\w*.-]+(\(.+\))?", it) for it in tools or ()):
            raise Invalid(f"{field} takes up to 128 tools, each in an entry of its own.", field=field)
        for tool in tools or ():
            validation.check_text(field, tool, 256)
    validation.check_range("the number of mcp_servers", len(options.mcp_servers), 0, 32)
    for name, server in options.mcp_servers.items():
        if not re.fullmatch(r"[A-Za-z0-9][\w-]{0,63}", name, re.ASCII):
            message = "a name in mcp_servers must be 1 to 64 letters, digits, hyphens and underscores."
            raise Invalid(message, field="mcp_servers")
        validation.check_arguments(f"mcp_servers.{name}.command", [server.command, *server.args])
        validation.check_environment(server.env)


def _check_prompt_text(field: str, text: str, maximum: int) -> None:
    if "\0" in text or len(text.encode()) > maximum:
        raise Invalid(
            f"{field} must be under {maximum >> 10} KiB, with no NUL. Name a file in it.", field=field
        )
