"""The API of CIAB (Claude in a Box)."""

from sandlot.api import Api
from sandlot.api.vendors.ciab.app import build

API = Api(build, "/ciab", strip_prefix=True)
