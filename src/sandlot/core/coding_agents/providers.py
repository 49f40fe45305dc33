"""How each coding agent is installed, launched and parsed.

The prompt is always passed on stdin, and flag values after "=", so that neither can be read as a flag.
"""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from sandlot.core.coding_agents import install, output_parsers
from sandlot.model.tasks import AgentOptions, Permissions


@dataclass(slots=True)
class LaunchSpec:
    """An agent's command line, for its provider to fill in."""

    directory: str  # the task's directory in the sandbox
    stdin: str
    arguments: list[str] = field(default_factory=list)
    env: dict[str, str] = field(default_factory=dict)
    files: dict[str, str] = field(default_factory=dict)

    def add(self, *arguments: str, **flags: str) -> None:
        """Append arguments and flags. A flag with an empty value is skipped."""
        self.arguments += arguments
        self.arguments += [f"--{name.replace('_', '-')}={value}" for name, value in flags.items() if value]

    def add_file(self, name: str, content: object) -> str:
        """Add a text or JSON file, and return its path. Empty content adds no file, and returns ""."""
        if not content:
            return ""
        self.files[name] = content if isinstance(content, str) else _json(content)
        return f"{self.directory}/{name}"


@dataclass(frozen=True, slots=True)
class Provider:
    program: str
    package: str  # on npm, at the version that the command and the parser are tested with
    keys: tuple[str, ...]  # the variables that can hold its API key
    options: tuple[str, ...]  # supported options, besides `permissions`
    permissions: tuple[Permissions, ...]
    # The last argument is the session to continue, if any.
    command: Callable[[LaunchSpec, AgentOptions, str], None]
    parse: Callable[[output_parsers.JsonLine], Iterator[output_parsers.ParsedItem]]
    # Maps a variable that it reads to a fallback variable.
    aliases: dict[str, str] = field(default_factory=dict)
    installer: str = ""  # if it has no package
    keeps_system_prompt: bool = False  # it ignores system prompts after a conversation's first

    @property
    def install_script(self) -> str:
        return self.installer or install.npm_install_script(self.package, self.program)


def _claude_code(launch: LaunchSpec, options: AgentOptions, session: str) -> None:
    launch.stdin = _json({"type": "user", "message": {"role": "user", "content": launch.stdin}}) + "\n"
    # Without IS_SANDBOX it refuses to run as root.
    launch.env |= {"IS_SANDBOX": "1", "DISABLE_AUTOUPDATER": "1"}
    if options.max_tokens:
        launch.env["CLAUDE_CODE_MAX_OUTPUT_TOKENS"] = str(options.max_tokens)
    allowed, asks = options.allowed_tools, options.permissions == "ask"
    unasked = "bypassPermissions" if allowed is None else "dontAsk"
    launch.add(
        *("--print", "--verbose", "--include-partial-messages"),
        input_format="stream-json",
        output_format="stream-json",
        permission_mode={"auto": unasked, "ask": "default", "plan": "plan"}[options.permissions],
        permission_prompt_tool="stdio" if asks else "",
        model=options.model,
        resume=session,
        append_system_prompt_file=launch.add_file("system", options.system_prompt),
        system_prompt_snapshot="off" if session and options.system_prompt else "",
        mcp_config=launch.add_file("mcp.json", _mcp_config(options)),
        allowed_tools=",".join(allowed or ()),
        disallowed_tools=",".join(options.denied_tools),
    )
    if allowed is not None and not (asks and allowed):  # otherwise the read-only tools would still run
        launch.add("--tools=" + ",".join(tool.partition("(")[0] for tool in allowed))


def encode_permission_response(id: str, allow: bool, message: str, input: dict[str, Any] | None) -> bytes:
    """Encode a permission response as a line for Claude Code's stdin."""
    verdict: dict[str, Any] = {"behavior": "allow"} if allow else {"behavior": "deny", "message": message}
    if input is not None:
        verdict["updatedInput"] = input
    response = {"subtype": "success", "request_id": id, "response": verdict}
    return json.dumps({"type": "control_response", "response": response}).encode() + b"\n"


def _codex(launch: LaunchSpec, options: AgentOptions, session: str) -> None:
    launch.add("exec", "--json", "--skip-git-repo-check", model=options.model)
    launch.add("--dangerously-bypass-approvals-and-sandbox")  # Codex's own sandbox cannot be nested in ours
    if options.system_prompt:
        launch.add(config=f"developer_instructions={_toml(options.system_prompt)}")
    for name, server in _mcp_config(options).get("mcpServers", {}).items():
        launch.add(config=f"mcp_servers.{name}={_toml(server)}")
    launch.add(*(("resume", session) if session else ()), "-")


def _gemini(launch: LaunchSpec, options: AgentOptions, session: str) -> None:
    rules = [(tool, "deny", 999) for tool in options.denied_tools]
    if options.allowed_tools is not None:
        rules += [("*", "deny", 997), *((tool, "allow", 998) for tool in options.allowed_tools)]
    policy = "".join(
        f'[[rule]]\ntoolName = {_toml(tool)}\ndecision = "{decision}"\npriority = {priority}\n'
        for tool, decision, priority in rules
    )
    launch.add("--yolo", "--skip-trust", output_format="stream-json", model=options.model, resume=session)
    launch.add(policy=launch.add_file("policy.toml", policy))
    if options.system_prompt:
        launch.env["GEMINI_SYSTEM_MD"] = launch.add_file("system.md", options.system_prompt)


def _cursor(launch: LaunchSpec, options: AgentOptions, session: str) -> None:
    launch.add("--print", "--trust", "--mode=plan" if options.permissions == "plan" else "--force")
    launch.add(output_format="stream-json", model=options.model, resume=session)


def _opencode(launch: LaunchSpec, options: AgentOptions, session: str) -> None:
    config: dict[str, Any] = {}
    rules = {} if options.allowed_tools is None else {"*": "deny"}  # the last matching rule wins
    rules |= {tool: "allow" for tool in options.allowed_tools or () if tool not in options.denied_tools}
    if rules := rules | dict.fromkeys(options.denied_tools, "deny"):
        launch.env["OPENCODE_PERMISSION"] = _json(rules)
    if options.system_prompt:
        config["instructions"] = [launch.add_file("system.md", options.system_prompt)]
    for name, server in options.mcp_servers.items():
        entry = {"type": "local", "command": [server.command, *server.args], "environment": server.env}
        config.setdefault("mcp", {})[name] = entry
    if config:
        launch.env["OPENCODE_CONFIG"] = launch.add_file("opencode.json", config)
    launch.env["OPENCODE_DISABLE_AUTOUPDATE"] = "1"
    launch.add("run", "--thinking", "--auto", format="json", model=options.model, session=session)


def _mcp_config(options: AgentOptions) -> dict[str, Any]:
    servers = {
        name: {"command": server.command, "args": list(server.args), "env": server.env}
        for name, server in options.mcp_servers.items()
    }
    return {"mcpServers": servers} if servers else {}


def _json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_toml(key)} = {_toml(each)}" for key, each in value.items()) + "}"
    return _json(value).replace("\x7f", "\\u007f")


_COMMON_OPTIONS = ("model", "system_prompt", "mcp_servers")
_TOOL_OPTIONS = ("allowed_tools", "denied_tools")

PROVIDERS = {
    "claude-code": Provider(
        "claude",
        "@anthropic-ai/claude-code@2.1.352",
        ("ANTHROPIC_API_KEY", "CLAUDE_CODE_OAUTH_TOKEN"),
        (*_COMMON_OPTIONS, *_TOOL_OPTIONS, "max_tokens"),
        ("auto", "ask", "plan"),
        _claude_code,
        output_parsers.parse_claude_code,
    ),
    "codex": Provider(
        "codex",
        "@openai/codex@0.177.3",
        ("OPENAI_API_KEY", "CODEX_API_KEY"),
        _COMMON_OPTIONS,
        ("auto",),
        _codex,
        output_parsers.parse_codex,
        aliases={"CODEX_API_KEY": "OPENAI_API_KEY"},
        keeps_system_prompt=True,
    ),
    "cursor": Provider(
        "cursor-agent",
        "",
        ("CURSOR_API_KEY",),
        ("model",),
        ("auto", "plan"),
        _cursor,
        output_parsers.parse_cursor,
        installer=install.CURSOR_INSTALL_SCRIPT,
    ),
    "gemini": Provider(
        "gemini",
        "@google/gemini-cli@0.72.0",
        ("GEMINI_API_KEY", "GOOGLE_API_KEY"),
        ("model", "system_prompt", *_TOOL_OPTIONS),
        ("auto",),
        _gemini,
        output_parsers.parse_gemini,
        aliases={"GEMINI_API_KEY": "GOOGLE_API_KEY"},
    ),
    "opencode": Provider(
        "opencode",
        "opencode-ai@1.19.5",
        ("ANTHROPIC_API_KEY", "OPENAI_API_KEY"),
        (*_COMMON_OPTIONS, *_TOOL_OPTIONS),
        ("auto",),
        _opencode,
        output_parsers.parse_opencode,
    ),
}
