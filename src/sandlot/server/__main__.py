"""`python -m sandlot.server` runs the server with settings from the environment."""

import sys

from sandlot.model.errors import SetupError
from sandlot.server.serve import serve
from sandlot.settings.load import load

try:
    serve(load())
except SetupError as error:
    sys.exit(f"sandlot: {error}")
