"""The read-eval-print loops that run in a sandbox. The server reads these files and never imports them."""
