"""Sandboxes on this machine, isolated by an OCI runtime. docs/architecture.md shows how one starts."""

from sandlot.settings import portable_python

portable_python.install_fallbacks()
