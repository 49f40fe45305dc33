"""The agent: PID 1 of every sandbox.

It runs on the kit's interpreter, which may be as old as Python 3.10, and uses only the standard library.
Every import adds to each sandbox's start time and memory. So the agent uses the C modules `_json`, `_socket`
and `_signal` without their wrappers, has its own small event loop instead of asyncio, and imports other
modules only when a call needs them.

`main` starts it on an inherited socket. On Kubernetes, `init_containers` prepares a Pod, `pod` starts the
agent there, and `data_mover` copies disks.
"""
