import json
import os
import pty
import signal

import pytest

from tests.agents.test_tasks import equip

TOOL = json.dumps(
    {
        "type": "tool_use",
        "part": {
            "callID": "1",
            "tool": "bash",
            "state": {"status": "completed", "input": {"command": "seq 9"}, "output": "\x1b[2J\n" * 9},
        },
    }
)
# A fake Claude Code that asks for permission once, and then prints the decision.
ASKER = r"""#!/bin/sh
echo '{"type":"control_request","request_id":"r1","request":{"subtype":"can_use_tool","tool_name":"Bash",'\
'"input":{"command":"rm x"}}}'
while read -r line; do case $line in *behavior*) break;; esac; done
case $line in *'"allow"'*) touch allowed;; esac
echo '{"type":"result","subtype":"success","result":""}'
"""


def test_a_task_is_shown_as_text_and_as_json(cli, box):
    equip(box)
    script = f"say one; printf '%s\\n' '{TOOL}'; say two; touch made; finish"
    code, out, err = cli("agent", "run", box.id, "--agent", "opencode", script)
    assert (code, out) == (0, "one\ntwo\n")
    assert err.startswith("> bash seq 9\n" + "  | \\x1b[2J\n" * 5 + "  | ... 4 more lines\n")
    assert err.endswith("succeeded (7 tokens; $0.5000; changed made)\n")

    code, out, err = cli(
        "agent", "run", box.id, "--continue", "finish", "--check", "echo bad; false", "--json"
    )
    events = [json.loads(line) for line in out.splitlines()]
    assert (code, err, events[0]["type"], events[-1]["type"]) == (1, "", "prompt", "done")
    assert "the check failed\nbad\n" in cli("agent", "attach", box.id).err
    first, second = cli.json("agent", "ls", box.id)
    assert second == cli.json("agent", "get", box.id) and second["conversation"] == first["id"]
    assert "ANTHROPIC_API_KEY" in cli.ok("agent", "kinds")


@pytest.mark.slow
def test_ctrl_c_cancels_a_task_unless_it_is_only_attached(cli, spawn, box):
    equip(box)
    running = spawn("agent", "run", box.id, "-a", "opencode", "say go; pause never")
    assert running.stdout.read(2) == b"go"
    attached = spawn("agent", "attach", box.id)
    assert attached.stdout.read(2) == b"go"
    attached.send_signal(signal.SIGINT)
    assert (attached.wait(), cli.json("agent", "get", box.id)["cancelling"]) == (130, False)
    running.send_signal(signal.SIGINT)
    assert (running.wait(), cli.json("agent", "get", box.id)["state"]) == (130, "cancelled")
    id = cli.ok("agent", "run", box.id, "-c", "pause never", "--detach").strip()
    assert cli.ok("agent", "cancel", box.id) == f"{id} cancelled\n"


@pytest.mark.slow
@pytest.mark.parametrize("answer", ["y", "", "allow", "deny"])
def test_a_permission_is_answered_at_the_terminal_or_from_elsewhere(cli, spawn, box, answer):
    box.out("cat > /usr/local/bin/claude; chmod 755 /usr/local/bin/claude", stdin=ASKER, user="root")
    ours, theirs = pty.openpty()
    running = spawn("agent", "run", box.id, "-a", "claude-code", "--permissions", "ask", "go", stdin=theirs)
    assert b'asks for Bash {"command": "rm x"}' in running.stderr.readline()
    if answer in ("allow", "deny"):
        cli.ok("agent", answer, box.id, *cli.json("agent", "get", box.id)["waiting"])
    else:
        os.write(ours, f"{answer}\n".encode())
    assert running.wait() == 0
    os.close(ours), os.close(theirs)
    assert box.out("ls") == "allowed\n" * (answer in ("y", "allow"))
