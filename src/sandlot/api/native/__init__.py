"""Sandlot's own API, a superset of Cella's."""

from sandlot.api import Api
from sandlot.api.native.app import build

API = Api(build, "/v1", root_paths=("/healthz", "/readyz", "/metrics", "/openapi.json"))
