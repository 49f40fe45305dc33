"""E2B's dialect of the runtime protocol."""

from uuid import UUID

from starlette.requests import Request
from starlette.responses import Response

from sandlot.api.vendors.e2b.formats import format_id, parse_ref
from sandlot.api.vendors.e2b.views import template_id
from sandlot.api.vendors.envd.dialect import Dialect, RequestContext
from sandlot.api.vendors.envd.runtime import Runtime
from sandlot.model.errors import Unsupported
from sandlot.model.sandbox import Sandbox, not_found


class E2bDialect(Dialect):
    may_setsid = True

    def sandbox_id(self, request: Request) -> UUID | None:
        named = request.headers.get("e2b-sandbox-id")
        ref = None if named is None else parse_ref(named)
        if isinstance(ref, str):
            raise not_found(ref)
        return ref

    def default_env(self, sandbox: Sandbox) -> dict[str, str]:
        return {
            "E2B_SANDBOX": "true",
            "E2B_SANDBOX_ID": format_id(sandbox.id),
            "E2B_TEMPLATE_ID": template_id(sandbox),
        }

    def path(self, sandbox: Sandbox, user: str | None, path: str) -> str:
        spec = sandbox.spec
        if not path:  # other users do not start in the default user's home
            return "~" if user not in (None, spec.user) and spec.workdir == f"/home/{spec.user}" else ""
        return path if path == "~" or path.startswith(("/", "~/")) else f"~/{path}"


async def _reject_envs(_: RequestContext) -> Response:
    raise Unsupported("/envs is not supported. Run the command env instead.")


async def _reject_compose(_: RequestContext) -> Response:
    raise Unsupported("/files/compose is not supported. Join the files with the command cat instead.")


runtime = Runtime(E2bDialect())
runtime.route("GET", "/envs", _reject_envs)
runtime.route("POST", "/files/compose", _reject_compose)
open_router = runtime.router
