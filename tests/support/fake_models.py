"""A stand-in model server, which speaks enough of Anthropic's, OpenAI's and Google's APIs for their agents.

    site = net.web("model.test", Model)     # site.requests holds each request's path, key and body

It obeys the newest prompt. To one with `RUN{a shell line}` it answers by calling the agent's shell tool, and
then with DONE. To any other it answers with DONE at once.
"""

import http.server
import json
import re
import secrets

DONE = "All done, ✓."
THOUGHT = "Let me see."
INPUT_TOKENS, OUTPUT_TOKENS = 11, 7  # of each answer

_PIECES = DONE[:4], DONE[4:]
_SHELLS = {"Bash": "command", "bash": "command", "exec_command": "cmd", "run_shell_command": "command"}
_RESULTS = '"tool_result"', '"function_call_output"', '"functionResponse"'


def _next_call(turns, tools):
    """The tool to call and its input, if the newest prompt asks for a call that has not been made."""
    tool = next((name for name in _SHELLS if name in tools), None)
    for turn in map(json.dumps, reversed(turns)):
        if asked := re.findall(r"RUN\{(.*?)\}", turn):
            if "RUN{" in turn[max(turn.rfind(mark) for mark in _RESULTS) + 1 :] and tool:
                return tool, {_SHELLS[tool]: json.loads(f'"{asked[-1]}"')}
            return None
        if any(mark in turn for mark in _RESULTS) or json.dumps(DONE[4:])[1:-1] in turn:
            return None
    return None


def _anthropic(body):
    call = _next_call(body["messages"], [tool["name"] for tool in body.get("tools", ())])
    usage = {"input_tokens": INPUT_TOKENS, "output_tokens": 0}
    message = {"id": f"msg_{secrets.token_hex(8)}", "type": "message", "role": "assistant", "content": []}
    yield {"type": "message_start", "message": message | {"model": body["model"], "usage": usage}}
    thinking = [
        {"type": "thinking_delta", "thinking": THOUGHT},
        {"type": "signature_delta", "signature": "eA=="},
    ]
    blocks = [({"type": "thinking", "thinking": ""}, thinking)]
    if call:
        block = {"type": "tool_use", "id": f"toolu_{secrets.token_hex(8)}", "name": call[0], "input": {}}
        arguments = call[1] | {"description": "As asked"}
        blocks.append((block, [{"type": "input_json_delta", "partial_json": json.dumps(arguments)}]))
    else:
        blocks.append(({"type": "text", "text": ""}, [{"type": "text_delta", "text": it} for it in _PIECES]))
    for index, (block, deltas) in enumerate(blocks):
        yield {"type": "content_block_start", "index": index, "content_block": block}
        yield from ({"type": "content_block_delta", "index": index, "delta": delta} for delta in deltas)
        yield {"type": "content_block_stop", "index": index}
    stop = {"stop_reason": "tool_use" if call else "end_turn"}
    yield {"type": "message_delta", "delta": stop, "usage": {"output_tokens": OUTPUT_TOKENS}}
    yield {"type": "message_stop"}


def _openai(body):
    id = secrets.token_hex(8)
    if call := _next_call(body["input"], [tool.get("name") for tool in body.get("tools", ())]):
        item = {"type": "function_call", "call_id": id, "name": call[0], "arguments": json.dumps(call[1])}
    else:
        item = {"type": "message", "role": "assistant", "content": [{"type": "output_text", "text": DONE}]}
    usage = {"input_tokens": INPUT_TOKENS, "output_tokens": OUTPUT_TOKENS}
    yield {"type": "response.created", "response": {"id": id}}
    yield {"type": "response.output_item.done", "item": item}
    usage["total_tokens"] = sum(usage.values())
    yield {"type": "response.completed", "response": {"id": id, "usage": usage}}


def _google(body):
    tools = [each["name"] for tool in body.get("tools", ()) for each in tool.get("functionDeclarations", ())]
    call = _next_call(body["contents"], tools)
    part = {"functionCall": {"name": call[0], "args": call[1]}} if call else {"text": DONE}
    yield {
        "candidates": [{"content": {"role": "model", "parts": [part]}, "finishReason": "STOP"}],
        "usageMetadata": {"promptTokenCount": INPUT_TOKENS, "candidatesTokenCount": OUTPUT_TOKENS},
    }


_APIS = {"/messages": _anthropic, "/responses": _openai, ":streamGenerateContent": _google}


class FakeModelHandler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self):
        self.send_error(426 if self.headers["upgrade"] else 404)  # which makes Codex give up on WebSockets

    def do_POST(self):
        path = self.path.partition("?")[0]
        body = json.loads(self.rfile.read(int(self.headers["content-length"])))
        key = next(filter(None, map(self.headers.get, ("x-api-key", "x-goog-api-key", "authorization"))), "")
        self.server.requests.append({"path": path, "key": key.removeprefix("Bearer "), "body": body})
        api = next((api for end, api in _APIS.items() if path.endswith(end)), None)
        if not api:
            return self.send_error(404)
        answer = "".join(
            (f"event: {event['type']}\n" if "type" in event else "") + f"data: {json.dumps(event)}\n\n"
            for event in api(body)
        ).encode()
        self.send_response(200)
        self.send_header("Content-Type", "text/event-stream")
        self.send_header("Content-Length", str(len(answer)))
        self.end_headers()
        return self.wfile.write(answer)

    def log_message(self, *_):
        pass
