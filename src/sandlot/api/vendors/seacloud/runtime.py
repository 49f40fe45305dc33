"""The routes under a sandbox's `envdUrl`: the shared protocol's, and those that SeaCloud adds or changes."""

from dataclasses import asdict

from starlette.responses import Response

from sandlot.api.vendors.envd import connect, filesystem, process, transfers
from sandlot.api.vendors.envd.connect import Message
from sandlot.api.vendors.envd.dialect import RequestContext
from sandlot.api.vendors.envd.runtime import json_response
from sandlot.api.vendors.seacloud import commands, files, metrics
from sandlot.api.vendors.seacloud.dialect import SeaCloudRuntime


class _ConfigureRequest(Message):
    envs: dict[str, str] = {}


async def _configure(ctx: RequestContext) -> Response:
    body = connect.parse(_ConfigureRequest, await connect.read_single_message(ctx.request))
    await ctx.core.sandboxes.update_environment(ctx.caller, ctx.sandbox.id, body.envs)
    return Response(status_code=204)


async def _envs(ctx: RequestContext) -> Response:
    return json_response(await ctx.core.sandboxes.get_environment(ctx.caller, ctx.sandbox.id))


async def _ports(ctx: RequestContext) -> Response:
    found = await ctx.core.probes.listening_ports(ctx.caller, ctx.sandbox.id)
    return json_response([{**asdict(each), "protocol": "tcp"} for each in found])


runtime = SeaCloudRuntime()

runtime.route("POST", "/run", commands.run)
runtime.stream("/process.Process/Start", process.StartRequest, commands.start, process.KEEPALIVE)
runtime.stream("/process.Process/Connect", process.ProcessRequest, commands.attach, process.KEEPALIVE)
runtime.unary("/process.Process/SendSignal", process.SendSignalRequest, commands.send_signal)
runtime.unary("/process.Process/GetResult", commands.GetResultRequest, commands.result)

runtime.route("GET", "/file", transfers.download)
runtime.route("POST", "/file", files.write)
runtime.route("POST", "/files", files.upload, signed="write")
runtime.route("POST", "/files/batch", files.write_batch)
runtime.route("GET", "/files/content", files.content)
runtime.unary("/files/compose", files.ComposeRequest, files.compose)
runtime.unary("/filesystem.Filesystem/Edit", files.EditRequest, files.edit)
runtime.unary(
    "/filesystem.Filesystem/Stat", filesystem.PathRequest, files.with_numeric_sizes(filesystem.stat)
)
runtime.unary(
    "/filesystem.Filesystem/ListDir",
    filesystem.ListDirRequest,
    files.with_numeric_sizes(filesystem.list_directory),
)
runtime.unary(
    "/filesystem.Filesystem/MakeDir",
    filesystem.PathRequest,
    files.with_numeric_sizes(filesystem.make_directory),
)
runtime.unary(
    "/filesystem.Filesystem/Move", filesystem.MoveRequest, files.with_numeric_sizes(filesystem.move)
)

runtime.route("GET", "/metrics", metrics.runtime_metrics)
runtime.route("GET", "/envs", _envs)
runtime.route("POST", "/configure", _configure)
runtime.route("GET", "/ports", _ports)
