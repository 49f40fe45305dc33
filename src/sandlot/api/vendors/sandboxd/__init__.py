"""The sandboxd API: its legacy routes and its /v1 routes, over the same sandboxes."""

from sandlot.api import Api
from sandlot.api.vendors.sandboxd.app import build

API = Api(build, "/sandboxd", strip_prefix=True)
