"""What is done in a sandbox, and read from it: commands, files, logs and figures."""
