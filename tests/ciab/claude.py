#!/usr/bin/env python3
"""Goes in Claude Code's place in a sandbox. It speaks that program's lines, with the model behind it."""

import json
import os
import subprocess
import sys
import urllib.request
import uuid
from pathlib import Path

flags = dict(flag[2:].partition("=")[::2] for flag in sys.argv[1:])
session = flags.get("resume") or str(uuid.uuid4())
memory = Path("/tmp", session)
turns = [*(json.loads(memory.read_text()) if memory.exists() else ()), json.loads(input())["message"]]


def tell(type, **line):
    print(json.dumps({"type": type, **line}), flush=True)


def ask(tool, given):
    request = {"subtype": "can_use_tool", "tool_name": tool, "input": given}
    tell("control_request", request_id=str(uuid.uuid4()), request=request)
    return json.loads(input())["response"]["response"]


def think():
    system = flags.get("append-system-prompt-file")
    body = {
        "model": flags.get("model"),
        "system": system and Path(system).read_text(),
        "messages": turns,
        "tools": [] if flags.get("tools") == "" else [{"name": "Bash"}],
    }
    headers = {"x-api-key": os.environ["ANTHROPIC_API_KEY"]}
    request = urllib.request.Request(
        "https://api.anthropic.com/v1/messages", json.dumps(body).encode(), headers
    )
    for line in urllib.request.urlopen(request):
        if line.startswith(b"data: "):
            tell("stream_event", event=(event := json.loads(line[6:])))
            if event["type"] == "content_block_start":
                block = event["content_block"]
            elif "partial_json" in (delta := event.get("delta", {})):
                block["input"] = json.loads(delta["partial_json"])
            elif "text" in delta:
                block["text"] += delta["text"]
    turns.append({"role": "assistant", "content": [block]})
    tell("assistant", message=turns[-1])
    return block


tell("system", subtype="init", session_id=session)
if turns[-1]["content"] == "Ask me.":
    answers = ask("AskUserQuestion", {"questions": [{"question": "Which?"}]})["updatedInput"]["answers"]
    tell("result", result=answers["Which?"])
    sys.exit()
while (block := think())["type"] == "tool_use":
    mode, output = flags["permission-mode"], None
    if mode == "bypassPermissions" or (
        mode == "default" and ask("Bash", block["input"])["behavior"] == "allow"
    ):
        output = subprocess.getoutput(block["input"]["command"])
    result = {
        "type": "tool_result",
        "tool_use_id": block["id"],
        "content": output,
        "is_error": output is None,
    }
    turns.append({"role": "user", "content": [result]})
    tell("user", message=turns[-1])
memory.write_text(json.dumps(turns))
tell("result", result=block["text"])
