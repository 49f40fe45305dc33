"""The sandbox runtime protocol of E2B's and SeaCloud's clients. This package serves no API by itself.

E2B runs a program called envd in each sandbox. Here the server handles the requests, through the agent. An
adapter creates a `Runtime` with its `Dialect`, adds its own routes, and mounts `router` without API key
authentication.
"""
