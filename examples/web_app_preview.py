"""Run a web app in a sandbox, and print a URL that opens it in your browser.

    python examples/web_app_preview.py

The URL contains an access token. Anyone who has it can open the app until the sandbox is deleted.
"""

from sandlot import Sandbox

PORT = 8000

APP = f"""
from itertools import count
from wsgiref.simple_server import make_server

visits = count(1)

def app(environ, start_response):
    if environ["PATH_INFO"] != "/":
        start_response("404 Not Found", [])
        return []
    start_response("200 OK", [("Content-Type", "text/html; charset=utf-8")])
    return [f"<h1>Hello from a sandbox</h1><p>Visit {{next(visits)}}</p>".encode()]

server = make_server("127.0.0.1", {PORT}, app)
print("ready", flush=True)
server.serve_forever()
"""


def start_app(sandbox: Sandbox) -> None:
    """Start the app in the background, and wait until it says that it is listening."""
    sandbox.files.write("app.py", APP)
    command = sandbox.commands.start(["python3", "app.py"])
    log = ""
    with command.output() as output:  # closing the stream leaves the command running
        for chunk in output:
            log += chunk.text
            if "ready" in log.splitlines():
                return
    raise RuntimeError(f"the app exited before it was ready:\n{log}")


def main() -> None:
    with Sandbox.create() as sandbox:
        start_app(sandbox)
        print(sandbox.ports.preview(PORT).url)
        input("Open the URL above. Press Enter to delete the sandbox. ")


if __name__ == "__main__":
    main()
