"""E2B's API: its control plane, and the runtime protocol of every sandbox on the same port."""

from sandlot.api import Api
from sandlot.api.vendors.e2b.app import build

API = Api(build, "")
