"""The generator of the reference pages. `scripts/docs --check` checks the real pages in CI."""

import shutil
from pathlib import Path
from typing import Annotated

import typer
from pydantic import Field

import sandlot.sdk
from sandlot.settings.values import Seconds, SettingsGroup, setting
from scripts.reference import __main__ as generator
from scripts.reference import cli, sdk, settings
from scripts.reference.markdown import Page

REDEFINED_CLIENT = '''

class Client:
    """A client."""

    def __init__(self) -> None: ...

    async def _copy(self, source: str, target: str, *, overwrite: bool = False) -> None:
        """Copy a file.

        Args:
            source: The file to copy.
            destination: An old name.
        """

    copy = sync_or_async(_copy)
'''


def test_a_setting_is_shown_with_its_type_default_and_variable():
    class Timers(SettingsGroup):
        """Timers."""

        grace: Annotated[Seconds, Field(le=7200)] = setting(300, "Less than `limit`.")
        limit: Seconds = 5
        home: Path = setting(Path.home, "A directory.")

    page = settings.render(Timers)
    assert (
        "### `grace`\n\nLess than [`limit`](#limit).\n\n"
        "- Type: duration, at most 2h\n- Default: `5m`\n- Environment variable: `SANDLOT_GRACE`\n"
    ) in page.text
    assert page.problems == ["limit has no description", "home has a computed default, and no default_text"]


def test_a_visible_option_needs_a_description():
    app = typer.Typer(add_completion=False)

    @app.command()
    def main(
        count: Annotated[int, typer.Option(metavar="N|all", help="Lines of <name>.")] = 3,
        force: Annotated[bool, typer.Option("--force")] = False,
        internal: Annotated[bool, typer.Option(hidden=True)] = False,
    ):
        """Show lines."""

    page = cli.render(app)
    assert "| <code>--count N&#124;all</code> | Lines of &lt;name>. Default: `3`. |" in page.text
    assert "internal" not in page.text
    assert page.problems == ["sandlot: --force has no description"]


def test_a_parameter_needs_a_description(tmp_path):
    shutil.copytree(Path(sandlot.sdk.__file__).parent, tmp_path, dirs_exist_ok=True)
    with (tmp_path / "client.py").open("a") as file:
        file.write(REDEFINED_CLIENT)
    page = sdk.render(tmp_path)
    assert "client.copy(source, target, *, overwrite=False) -> None" in page.text
    assert "| `source` | `str` | The file to copy. |" in page.text
    assert [it for it in page.problems if it.startswith("Client.copy")] == [
        "Client.copy(target) has no description",
        "Client.copy(overwrite) has no description",
        "Client.copy describes destination, which is not a parameter",
    ]


def test_the_check_fails_for_a_stale_page_or_a_missing_description(tmp_path, monkeypatch):
    page = Page("Title", "the source")
    monkeypatch.setattr(generator, "render", lambda: {"page.md": page})
    assert generator.main([], tmp_path) == 0
    assert generator.main(["--check"], tmp_path) == 0

    page.add("A change in the code.")
    assert generator.main(["--check"], tmp_path) == 1
    assert "A change" not in (tmp_path / "page.md").read_text()

    page.describe("an option", None)
    assert generator.main([], tmp_path) == 1
    assert generator.main(["--check"], tmp_path) == 1
