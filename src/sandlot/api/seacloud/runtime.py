"""The routes under a sandbox's `envdUrl`: the shared protocol's, and those that SeaCloud adds or changes."""

from dataclasses import asdict

from starlette.responses import Response

from sandlot.api.envd import connect, filesystem, process, transfers
from sandlot.api.envd.connect import Message
from sandlot.api.envd.dialect import Visit
from sandlot.api.envd.runtime import json_response
from sandlot.api.seacloud import commands, files, metrics
from sandlot.api.seacloud.dialect import SeaCloudRuntime
from sandlot.core.inside import sockets, variables


class _Configure(Message):
    envs: dict[str, str] = {}


async def _configure(visit: Visit) -> Response:
    body = connect.parse(_Configure, await connect.only_message(visit.request))
    await variables.change(visit.core.records, visit.caller, visit.sandbox.id, body.envs)
    return Response(status_code=204)


async def _envs(visit: Visit) -> Response:
    return json_response(await variables.read(visit.core.records, visit.caller, visit.sandbox.id))


async def _ports(visit: Visit) -> Response:
    found = await sockets.listening(visit.core.access, visit.caller, visit.sandbox.id)
    return json_response([{**asdict(each), "protocol": "tcp"} for each in found])


runtime = SeaCloudRuntime()

runtime.route("POST", "/run", commands.run)
runtime.stream("/process.Process/Start", process.Start, commands.start, process.KEEPALIVE)
runtime.stream("/process.Process/Connect", process.Chosen, commands.attach, process.KEEPALIVE)
runtime.unary("/process.Process/SendSignal", process.SendSignal, commands.send_signal)
runtime.unary("/process.Process/GetResult", commands.Named, commands.result)

runtime.route("GET", "/file", transfers.download)
runtime.route("POST", "/file", files.write)
runtime.route("POST", "/files", files.upload, signed="write")
runtime.route("POST", "/files/batch", files.write_batch)
runtime.route("GET", "/files/content", files.content)
runtime.unary("/files/compose", files.Compose, files.compose)
runtime.unary("/filesystem.Filesystem/Edit", files.Edit, files.edit)
runtime.unary("/filesystem.Filesystem/Stat", filesystem.At, files.sized(filesystem.stat))
runtime.unary("/filesystem.Filesystem/ListDir", filesystem.ListDir, files.sized(filesystem.list_directory))
runtime.unary("/filesystem.Filesystem/MakeDir", filesystem.At, files.sized(filesystem.make_directory))
runtime.unary("/filesystem.Filesystem/Move", filesystem.Move, files.sized(filesystem.move))

runtime.route("GET", "/metrics", metrics.of_runtime)
runtime.route("GET", "/envs", _envs)
runtime.route("POST", "/configure", _configure)
runtime.route("GET", "/ports", _ports)
