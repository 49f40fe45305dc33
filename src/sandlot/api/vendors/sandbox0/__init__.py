"""The Sandbox0 API."""

from sandlot.api import Api
from sandlot.api.vendors.sandbox0.app import build

API = Api(build, "/api/v1")
