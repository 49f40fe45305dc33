"""e2b-code-interpreter 2.8.1, which dials the sandbox's own host. The argument is the sandbox's id."""

import sys

from e2b_code_interpreter import Sandbox

sandbox = Sandbox.connect(sys.argv[1])
sandbox.files.write("/tmp/six", "6" + " " * 3_000_000)
assert sandbox.commands.run("wc -c < /tmp/six").stdout == "3000001\n"
sandbox.run_code("x = int(open('/tmp/six').read())")
assert sandbox.run_code("x * 7").text == "42"
context = sandbox.create_code_context()
assert sandbox.run_code("x", context=context).error.name == "NameError"
sandbox.restart_code_context(context)
assert context.id in [it.id for it in sandbox.list_code_contexts()]
sandbox.remove_code_context(context)
print("done")
