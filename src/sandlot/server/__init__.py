"""The server as a process: its data directory, listeners, log, start and end."""

from sandlot.settings import portable_python

portable_python.complete()
