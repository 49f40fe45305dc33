"""The manual as a site."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def build(directory, extra_text=""):
    shutil.copytree(ROOT / "docs", directory / "docs")
    shutil.copy(ROOT / "zensical.toml", directory)
    with (directory / "docs/index.md").open("a") as page:
        page.write(extra_text)
    command = [sys.executable, "-m", "zensical", "build", "--strict"]
    return subprocess.run(command, cwd=directory, capture_output=True, text=True)


def test_the_navigation_lists_every_page_once():
    listed = re.findall(r'"([^"]+\.md)"', (ROOT / "zensical.toml").read_text())
    assert sorted(listed) == sorted(
        str(it.relative_to(ROOT / "docs")) for it in (ROOT / "docs").rglob("*.md")
    )


@pytest.mark.slow
def test_no_page_loads_anything_from_another_host(tmp_path):
    done = build(tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    pages = "".join(page.read_text() for page in (tmp_path / "site").rglob("*.html"))
    assert '<h3 id="pool_size">' in pages
    assert re.findall(r"""<(?!a\b)\w+[^>]*\b(?:src|href)=["']?(?:https?:)?//[^>]*>""", pages) == []
    assert 'data-md-component="source"' not in pages  # the theme would fetch the repository's statistics
    assert 'class="mermaid"' not in pages  # the theme would fetch Mermaid from a CDN


@pytest.mark.slow
def test_a_broken_link_or_anchor_fails_the_build(tmp_path):
    done = build(tmp_path, "\n[One](no-such-page.md) and [two](reference/settings.md#no_such_setting).\n")
    assert done.returncode != 0
    assert "page does not exist" in done.stdout + done.stderr
    assert "anchor does not exist" in done.stdout + done.stderr
