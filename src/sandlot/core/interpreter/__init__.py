"""The code interpreter: a Jupyter kernel in the sandbox for each context."""
