"""`python -m sandlot.server` serves with the settings that the environment gives."""

import sys

from sandlot.model.errors import SetupError
from sandlot.server.serve import serve
from sandlot.settings.load import load

try:
    serve(load())
except SetupError as error:
    sys.exit(f"sandlot: {error}")
