"""The `-p` option, in Docker's syntax."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from sandlot.cli import printing
from sandlot.cli.errors import CliError
from sandlot.sdk.errors import Conflict, Forbidden, InvalidRequest

if TYPE_CHECKING:
    from sandlot import Sandbox
    from sandlot.sdk.ports import Published

_FORMS = "[[ADDRESS:]HOST_PORT:]PORT"
Publish = Annotated[
    list[str] | None,
    typer.Option(
        "--publish",
        "-p",
        metavar=_FORMS,
        help="Publish a TCP port on the server's host, by default on 127.0.0.1. Tenants may use only the "
        "server's publish_range. If the server is remote or refuses the port, a foreground `run` "
        "forwards it from this machine instead.",
    ),
]

_LOOPBACK = "127.0.0.1"
_RANGE = r"[0-9]{1,5}(?:-[0-9]{1,5})?"
_SHORT_FORM = re.compile(
    rf"(?:(?:(\[[0-9a-fA-F:.]+\]|[0-9.]*|localhost):)?({_RANGE})?:)?({_RANGE})(?:/(\w+))?"
)


class PortMapping(NamedTuple):
    address: str  # empty for the default
    host_ports: range  # the first free one is taken; empty for any
    port: int


def parse(options: list[str] | None) -> list[PortMapping]:
    mappings = [mapping for text in options or () for mapping in _parse(text)]
    if len({mapping.port for mapping in mappings}) < len(mappings):
        advice = "a port can be published only once. `sandlot forward` can add more"
        raise typer.BadParameter(advice, param_hint="-p")
    return mappings


def _parse(text: str) -> list[PortMapping]:
    def bad_parameter(advice: str) -> typer.BadParameter:
        return typer.BadParameter(f"{text[:64]!r}: {advice}", param_hint="-p")

    def ports(span: str) -> range:
        first, _, last = span.partition("-")
        if not 0 < int(first) <= int(last or first) < 65536:
            raise bad_parameter("a port is from 1 to 65535, and a range goes upwards")
        return range(int(first), int(last or first) + 1)

    if not (match := _SHORT_FORM.fullmatch(_to_short_form(text))):
        raise bad_parameter(f"write it as {_FORMS}, such as 8080:80")
    address, host_span, sandbox_span, protocol = match.groups("")
    if protocol.lower() not in ("", "tcp"):
        raise bad_parameter("only TCP ports can be published")
    address = _LOOPBACK if address == "localhost" else address.strip("[]")
    host_ports, sandbox_ports = ports(host_span) if host_span.strip("0") else range(0), ports(sandbox_span)
    if len(sandbox_ports) == 1 or not host_ports:
        return [PortMapping(address, host_ports, port) for port in sandbox_ports]
    if len(sandbox_ports) != len(host_ports):
        raise bad_parameter("the two ranges must be equally long")
    return [PortMapping(address, host_ports[at : at + 1], port) for at, port in enumerate(sandbox_ports)]


def _to_short_form(text: str) -> str:
    """Docker also takes `published=8080,target=80,protocol=tcp`."""
    fields = dict(field.partition("=")[::2] for field in text.split(","))
    if "target" not in fields or not fields.keys() <= {"published", "target", "protocol"}:
        return text
    return f"{fields.get('published', '')}:{fields['target']}/{fields.get('protocol', 'tcp')}"


def publish(box: "Sandbox", mappings: Sequence[PortMapping], *, attached: bool) -> None:
    """Publish ports on the server's host. If `attached`, forward those that the server cannot offer here."""
    if not mappings:
        return
    from sandlot.sdk.address import Address

    remote = not Address(None, None).is_direct()
    for mapping in mappings:
        if attached and remote and mapping.address in ("", _LOOPBACK, "::1"):
            _forward(box, mapping)
        elif published := _publish(box, mapping):
            where = printing.format_address(published.host, published.host_port)
            if remote and published.host in (_LOOPBACK, "::1"):
                printing.notice(
                    f"port {mapping.port} is at {where} on the server's host only. "
                    f"To reach it from here: `sandlot forward {box.name} {_format_mapping(mapping)}`."
                )
            elif len(mapping.host_ports) != 1 and attached:
                printing.notice(f"port {mapping.port} is at {where}")
        elif attached:
            _forward(box, mapping)
        else:
            raise CliError(
                f"-p {_format_mapping(mapping)}: this server does not publish that port for you. "
                f"Leave -p out, and run `sandlot forward NAME {_format_mapping(mapping)}`; "
                "or ask the operator about publish_range."
            )


def _format_mapping(mapping: PortMapping) -> str:
    return f"{mapping.host_ports[0] if mapping.host_ports else 0}:{mapping.port}"


def _publish(box: "Sandbox", mapping: PortMapping) -> "Published | None":
    """Publish on the first free host port. Return None if the server does not allow it."""
    *others, last = mapping.host_ports or [None]
    for host_port in others:
        try:
            return _publish_on(box, mapping, host_port)
        except Conflict as error:
            if error.code != "host_port_taken":
                raise
    return _publish_on(box, mapping, last)


def _publish_on(box: "Sandbox", mapping: PortMapping, host_port: int | None) -> "Published | None":
    """Try within publish_range, and then with an explicit address, which lets the operator use any port."""
    for address in [mapping.address] if mapping.address else [None, _LOOPBACK]:
        try:
            return box.ports.publish(mapping.port, host_port, host=address)
        except Forbidden:
            return None
        except InvalidRequest as error:
            if error.code != "unsupported" and error.details.get("field") != "host_port":
                raise
    return None


def _forward(box: "Sandbox", mapping: PortMapping) -> None:
    from sandlot.cli import forwarding

    where = forwarding.start(box.id, mapping.address or _LOOPBACK, mapping.host_ports or [0], mapping.port)
    printing.notice(f"port {mapping.port} is at {where} on this machine, until the command ends")
