"""The dashboard. The server only serves the files in `static`, whose pages call the native API."""

from sandlot.api import Api
from sandlot.api.dashboard.app import build

API = Api(build, "/ui")
