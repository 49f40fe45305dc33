import re
from pathlib import Path

import pytest

from tests.sandbox0.vendor import NEWEST, RELEASE
from tests.support.packages import ROOT
from tests.support.vendors import run_python


def run(requirements, http, *arguments):
    return run_python(requirements, *arguments, SANDBOX0_TOKEN=http.key, SANDBOX0_BASE_URL=str(http.base_url))


def test_documented_example_runs(http):
    example = re.search("```python\n(.*?)```", (ROOT / "docs/apis/sandbox0.md").read_text(), re.DOTALL)[1]
    assert run(RELEASE, http, "-c", example) == "hello\n_S0_> x * 7\n42\n"
    assert http.ids() == []


@pytest.mark.slow
def test_newest_release_works(http):
    assert run(NEWEST, http, "-P", Path(__file__).with_name("newest.py")) == "200 0\n"
