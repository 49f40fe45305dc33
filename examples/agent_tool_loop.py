"""Let a model solve a task by running shell commands in a sandbox.

    pip install anthropic
    export ANTHROPIC_API_KEY=...
    python examples/agent_tool_loop.py "How many prime numbers are below one million?"

This program calls the model, so the API key never enters the sandbox.
"""

import os
import sys

from anthropic import Anthropic
from anthropic.types import MessageParam, ToolParam, ToolResultBlockParam, ToolUseBlock

from sandlot import Sandbox

MODEL = os.environ.get("ANTHROPIC_MODEL", "claude-sonnet-5-5")
MAX_TURNS = 20
MAX_OUTPUT = 10_000  # characters of each command's output that the model sees

BASH_TOOL: ToolParam = {
    "name": "bash",
    "description": "Run a shell command on a Linux machine with no network. Files persist between calls.",
    "input_schema": {
        "type": "object",
        "properties": {"command": {"type": "string", "description": "The command to run."}},
        "required": ["command"],
    },
}


def run_tool(sandbox: Sandbox, call: ToolUseBlock) -> ToolResultBlockParam:
    """A command that fails is reported to the model, which can then try something else."""
    command = str(call.input["command"])
    print(f"$ {command}")
    result = sandbox.run(command, timeout=60)
    status = "Timed out." if result.timed_out else f"Exit code: {result.exit_code}"
    output = (result.stdout + result.stderr)[-MAX_OUTPUT:]
    return {
        "type": "tool_result",
        "tool_use_id": call.id,
        "content": f"{status}\n{output}",
        "is_error": result.exit_code != 0,
    }


def solve(task: str, model: Anthropic, sandbox: Sandbox) -> str:
    messages: list[MessageParam] = [{"role": "user", "content": task}]
    for _ in range(MAX_TURNS):
        with model.messages.stream(
            model=MODEL, max_tokens=8192, tools=[BASH_TOOL], messages=messages
        ) as stream:
            reply = stream.get_final_message()
        if reply.stop_reason != "tool_use":
            return "".join(block.text for block in reply.content if block.type == "text")
        results = [run_tool(sandbox, block) for block in reply.content if block.type == "tool_use"]
        messages.append({"role": "assistant", "content": reply.content})
        messages.append({"role": "user", "content": results})
    raise RuntimeError(f"the model did not finish in {MAX_TURNS} turns")


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit(f"usage: {sys.argv[0]} TASK")
    with Anthropic() as model, Sandbox.create(network={"default": "deny"}) as sandbox:
        print(solve(sys.argv[1], model, sandbox))


if __name__ == "__main__":
    main()
