"""Commands for webhooks."""

from typing import TYPE_CHECKING, Annotated

import typer

from sandlot.cli import printing, session, values
from sandlot.cli.shared_options import with_options
from sandlot.cli.values import Json

if TYPE_CHECKING:
    from sandlot.sdk.webhooks import WebhookOptions

app = typer.Typer()
webhooks = values.add_group(app, "webhooks", "Manage webhooks, which send events to a URL.")

_Id = Annotated[str, typer.Argument(help="The webhook's id, from `webhooks ls`.")]


def _options(
    name: Annotated[str | None, typer.Option(help="A note on what it is for.")] = None,
    types: values.EventTypes = None,
    enabled: Annotated[
        bool | None,
        typer.Option("--enable/--disable", help="A disabled webhook catches up when it is enabled again."),
    ] = None,
    max_attempts: Annotated[
        int | None, typer.Option(help="Delivery attempts per event, up to 1,000. Default: 20.")
    ] = None,
    after: Annotated[
        int | None, typer.Option(metavar="ID", help="Continue after this event id, to replay or skip events.")
    ] = None,
) -> "WebhookOptions":
    return {"name": name, "types": types, "enabled": enabled, "max_attempts": max_attempts, "after": after}


@webhooks.command()
@with_options(_options)
def create(
    options: "WebhookOptions",
    url: Annotated[str, typer.Argument(help="The HTTP or HTTPS URL to send events to.")],
    sandbox: Annotated[str | None, typer.Option(help="Only this sandbox's events.")] = None,
    as_json: Json = False,
) -> None:
    """Create a webhook, and print its id and secret. The secret cannot be shown again."""
    with session.client() as client:
        hook = client.webhooks.create(url, sandbox=sandbox, **options)
    printing.result(hook, as_json, hook.id, hook.secret)


@webhooks.command()
def ls(everyone: values.AllTenants = False, as_json: Json = False) -> None:
    """List the webhooks."""
    with session.client() as client:
        found = client.webhooks.list(everyone=everyone)
    printing.table(
        found, as_json, **{name: name for name in ("id", "name", "enabled", "delivered", "failed", "url")}
    )


@webhooks.command()
def get(id: _Id, as_json: Json = False) -> None:
    """Show a webhook."""
    with session.client() as client:
        printing.result(client.webhooks.get(id), as_json)


@webhooks.command()
@with_options(_options)
def update(
    options: "WebhookOptions",
    id: _Id,
    url: Annotated[str | None, typer.Option(help="The new URL.")] = None,
    as_json: Json = False,
) -> None:
    """Change a webhook."""
    with session.client() as client:
        printing.result(client.webhooks.update(id, url=url, **options), as_json)


@webhooks.command()
def rotate_secret(id: _Id, as_json: Json = False) -> None:
    """Replace a webhook's signing secret, and print the new one."""
    with session.client() as client:
        hook = client.webhooks.rotate_secret(id)
    printing.result(hook, as_json, hook.secret)


@webhooks.command()
def deliveries(id: _Id, as_json: Json = False) -> None:
    """List the latest deliveries, newest first."""
    with session.client() as client:
        found = client.webhooks.deliveries(id)
    columns = ("event_id", "event_type", "status", "attempts", "attempted_at", "http_status", "error")
    printing.table(found, as_json, **{name: name for name in columns})


@webhooks.command()
def rm(id: _Id) -> None:
    """Remove a webhook."""
    with session.client() as client:
        client.webhooks.delete(id)
