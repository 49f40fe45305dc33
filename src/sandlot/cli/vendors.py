"""The variables that point another vendor's client at this server."""

import shlex

import typer

from sandlot.cli import session, values
from sandlot.cli.errors import CliError

app = typer.Typer()
env = values.add_group(
    app, "env", "Print environment variables that point another vendor's SDK at this server."
)


@env.command()
def e2b() -> None:
    """Print the variables for E2B's SDKs, including your key.

    Usage: eval "$(sandlot env e2b)"
    """
    url, key = _address()
    _export(
        E2B_API_URL=url,
        E2B_SANDBOX_URL=url,
        E2B_VOLUME_API_URL=url,
        E2B_API_KEY=key,
        E2B_DOMAIN="sandlot.invalid",  # so that no default leads to E2B's cloud
    )


@env.command()
def seacloud() -> None:
    """Print the variables for SeaCloud's SDKs, including your key.

    Usage: eval "$(sandlot env seacloud)"
    """
    url, key = _address()
    _export(SEACLOUD_BASE_URL=f"{url.rstrip('/')}/seacloud", SEACLOUD_API_KEY=key)


def _address() -> tuple[str, str]:
    """Return the server's URL and the key, after checking that they work."""
    from sandlot.sdk.address import Address

    with session.client() as client:
        client.me()
    url, key = Address(None, None).resolve()
    if not key:
        raise CliError("other vendors' clients need a key. Set SANDLOT_API_KEY.")
    return url, key


def _export(**variables: str) -> None:
    for name, value in variables.items():
        print(f"export {name}={shlex.quote(value)}")
