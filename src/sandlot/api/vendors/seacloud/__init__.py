"""SeaCloud's API: its control plane, and each sandbox's runtime under a path of its own."""

from sandlot.api import Api
from sandlot.api.vendors.seacloud.app import build

API = Api(build, "/seacloud", strip_prefix=True)
