"""Calls every route of an API, to show that each needs credentials and keeps tenants isolated."""

import re
from dataclasses import dataclass, field

from starlette.routing import WebSocketRoute

from sandlot.api import discover

UPGRADE = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Key": "c2l4dGVlbiBieXRlIGtleQ==",
    "Sec-WebSocket-Version": "13",
}


@dataclass
class Walk:
    """`bodies` and `params` are keyed by path suffix, for routes that would refuse an empty request."""

    api: str
    bodies: dict = field(default_factory=dict)
    params: dict = field(default_factory=dict)

    def routes(self):
        """Every route as (method, path, headers), with the path that it has on the shared port."""
        api = discover()[self.api]
        for route in api.build(None).routes:
            path = (api.prefix if api.strip_prefix else "") + route.path
            if isinstance(route, WebSocketRoute):
                yield "GET", path, UPGRADE
            else:
                yield from ((method, path, {}) for method in route.methods)

    def ask(self, client, route, **values):
        """Call a route. `values` fill its path parameters, which default to 8000. Streams are not read."""
        method, path, headers = route
        body = _match_suffix(path, self.bodies) if method in ("POST", "PUT", "PATCH") else None
        filled = re.sub(r"\{(\w+)(:\w+)?\}", lambda match: values.get(match[1], "8000"), path)
        with client.stream(
            method, filled, json=body, params=_match_suffix(path, self.params), headers=headers
        ) as response:
            if response.status_code != 101 and "event-stream" not in response.headers.get("content-type", ""):
                response.read()
            return response

    def open_paths(self, anonymous, **values):
        """The paths that do not reject a client without a valid key."""
        return sorted(
            {route[1] for route in self.routes() if self.ask(anonymous, route, **values).status_code != 401}
        )


def _match_suffix(path, table):
    return table.get(max((end for end in table if path.endswith(end)), key=len, default=None))
