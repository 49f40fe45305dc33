"""SeaCloud's API: the control plane, and each sandbox's runtime under its own path."""

from sandlot.api import Api
from sandlot.api.vendors.seacloud.app import build

API = Api(build, "/seacloud", strip_prefix=True)
