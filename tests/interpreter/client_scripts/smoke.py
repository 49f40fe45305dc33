"""E2B's code interpreter SDK, unchanged."""

import asyncio
import threading

from e2b import NotFoundException, SandboxException, TimeoutException
from e2b_code_interpreter import AsyncSandbox, Sandbox


def raises(kind, call):
    try:
        call()
    except kind as error:
        return str(error)
    raise AssertionError(f"no {kind}")


sandbox = Sandbox.create(envs={"A": "sandbox"}, network={"allow_public_traffic": False})
sandbox.files.write("data.csv", "n\n1\n2\n")
assert sandbox.run_code("import pandas as pd; pd.read_csv('data.csv')").results[0].data == {"n": [1, 2]}
heard = []
execution = sandbox.run_code("import os; print('a\\u2028b'); os.environ['A']", on_stdout=heard.append)
assert ([it.line for it in heard], execution.text, execution.execution_count) == (
    ["a\u2028b\n"],
    "sandbox",
    2,
)
assert sandbox.run_code("os.environ['A']", envs={"A": "run"}).text == "run"
assert sandbox.run_code("nothing").error.name == "NameError"
plot = sandbox.run_code("import matplotlib.pyplot as plt; plt.plot([1, 2]); plt.title('Up'); plt.show()")
assert (plot.results[0].formats(), plot.results[0].chart.title) == (["text", "png", "chart"], "Up")
assert sandbox.run_code("await Promise.resolve('js')", language="js").text == "js"
assert sandbox.run_code("echo $USER $PWD", language="bash").logs.stdout == ["root /home/user\n"]
assert "language must be" in raises(SandboxException, lambda: sandbox.run_code("1", language="r"))

raises(TimeoutException, lambda: sandbox.run_code("x = 5; import time; time.sleep(600)", timeout=2))
sandbox.pause()
raises(TimeoutException, lambda: sandbox.run_code("x"))
sandbox.connect()
assert asyncio.run(asyncio.run(AsyncSandbox.connect(sandbox.sandbox_id)).run_code("x")).text == "5"

context = sandbox.create_code_context(cwd="/root")
assert sandbox.list_code_contexts()[-1].id == context.id
assert sandbox.run_code("y = 1; import os; os.getcwd()", context=context).text == "/root"
sandbox.restart_code_context(context)
assert sandbox.run_code("y", context=context).error.name == "NameError"
sandbox.remove_code_context(context)
raises(NotFoundException, lambda: sandbox.run_code("1", context=context))
assert sandbox.commands.list() == []


def kill(_):
    threading.Thread(target=sandbox.kill).start()


raises(TimeoutException, lambda: sandbox.run_code("print(flush=True); time.sleep(600)", on_stdout=kill))
raises(TimeoutException, sandbox.list_code_contexts)
print("done")
