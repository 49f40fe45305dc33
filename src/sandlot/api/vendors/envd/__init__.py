"""The runtime protocol that E2B's and SeaCloud's clients speak to a sandbox. No API is served here.

E2B's own servers run a program of this name in each sandbox. Here the server answers, through the agent.
An API makes a `Runtime` with its `Dialect`, adds its own routes to that, and mounts its `router` as open.
"""
