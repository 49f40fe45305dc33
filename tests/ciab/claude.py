#!/usr/bin/env python3
"""A fake Claude Code for a sandbox. It uses the real program's line protocol, and calls the model."""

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


def emit(type, **line):
    print(json.dumps({"type": type, **line}), flush=True)


def request_permission(tool, tool_input):
    request = {"subtype": "can_use_tool", "tool_name": tool, "input": tool_input}
    emit("control_request", request_id=str(uuid.uuid4()), request=request)
    return json.loads(input())["response"]["response"]


def call_model():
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
            emit("stream_event", event=(event := json.loads(line[6:])))
            if event["type"] == "content_block_start":
                block = event["content_block"]
            elif "partial_json" in (delta := event.get("delta", {})):
                block["input"] = json.loads(delta["partial_json"])
            elif "text" in delta:
                block["text"] += delta["text"]
    turns.append({"role": "assistant", "content": [block]})
    emit("assistant", message=turns[-1])
    return block


emit("system", subtype="init", session_id=session)
if turns[-1]["content"] == "Ask me.":
    answers = request_permission("AskUserQuestion", {"questions": [{"question": "Which?"}]})["updatedInput"][
        "answers"
    ]
    emit("result", result=answers["Which?"])
    sys.exit()
while (block := call_model())["type"] == "tool_use":
    mode, output = flags["permission-mode"], None
    if mode == "bypassPermissions" or (
        mode == "default" and request_permission("Bash", block["input"])["behavior"] == "allow"
    ):
        output = subprocess.getoutput(block["input"]["command"])
    result = {
        "type": "tool_result",
        "tool_use_id": block["id"],
        "content": output,
        "is_error": output is None,
    }
    turns.append({"role": "user", "content": [result]})
    emit("user", message=turns[-1])
memory.write_text(json.dumps(turns))
emit("result", result=block["text"])
