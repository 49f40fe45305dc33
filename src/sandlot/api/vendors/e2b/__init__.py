"""E2B's API: the control plane and the sandbox runtime protocol, on one port."""

from sandlot.api import Api
from sandlot.api.vendors.e2b.app import build

API = Api(build, "")
