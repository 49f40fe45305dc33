import re
import subprocess
import sys
from pathlib import Path

from tests.support.server import environment

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]


def test_curl_example_runs(server, api):
    example = re.search("```sh\n(.*?)```", (ROOT / "docs/reference/api.md").read_text(), re.DOTALL)[1]
    env = environment(url=server.url, api_key=api.key) | {"no_proxy": "*"}
    result = subprocess.run(["bash", "-ec", example], env=env, capture_output=True, text=True, check=True)
    assert '"stdout":"42\\n"' in result.stdout
    assert api.get("/v1/sandboxes/demo").status_code == 404


def links():
    return [(page, link) for page in PAGES for link in re.findall(r"\]\(([\w./-]+)[#)]", page.read_text())]


def test_links_lead_somewhere():
    assert [(page.name, link) for page, link in links() if not (page.parent / link).exists()] == []


def test_readmes_python_example_runs(server, api):
    example = re.search("```python\n(.*?)```", PAGES[0].read_text(), re.DOTALL)[1]
    env = environment(url=server.url, api_key=api.key)
    result = subprocess.run(
        [sys.executable, "-c", example], env=env, capture_output=True, text=True, check=True
    )
    assert result.stdout.strip() == "42"


def test_every_page_is_linked_to():
    linked = {(page.parent / link).resolve() for page, link in links()}
    assert [page.name for page in PAGES[1:] if page not in linked] == []
