"""Each parser gets mutated input: random from Hypothesis, and coverage-guided from libFuzzer."""

import pytest
from hypothesis import given, note, seed, settings
from hypothesis import strategies as st

from tests.fuzz.effort import EFFORT, REPRODUCE_HINT, SEED, TIMEOUT
from tests.fuzz.target import load

pytestmark = [pytest.mark.slow, pytest.mark.timeout(TIMEOUT)]

TARGETS = load()


@st.composite
def damaged(draw, target):
    data = bytearray(draw(st.sampled_from(target.samples)))
    new = st.sampled_from(target.words) | st.binary(max_size=2)
    for _ in range(draw(st.integers(1, 4))):
        at, piece = draw(st.integers(0, len(data))), draw(new) * draw(st.sampled_from([1, 1, 1, 1, 2, 40]))
        data[at : at + draw(st.sampled_from([0, len(piece), 1, 5]))] = piece
    return bytes(data)


@pytest.mark.parametrize("name", TARGETS)
def test_parsers_handle_mutated_input(name):
    for sample in TARGETS[name].samples:
        TARGETS[name].run(sample)

    @seed(SEED)
    @settings(max_examples=200 * EFFORT, derandomize=False)
    @given(damaged(TARGETS[name]))
    def check(data):
        note(REPRODUCE_HINT)
        TARGETS[name].run(data)

    check()


def test_parsers_handle_coverage_guided_input(program, tmp_path):
    runs = 10_000 * EFFORT
    options = [f"-runs={runs}", f"-seed={SEED}", "-max_len=2000", "-timeout=120", "-rss_limit_mb=1024"]
    done = program("guided", tmp_path, *options, needs="atheris==3.0.0")
    assert done.returncode == 0, f"{done.stdout[-4000:]}\n{done.stderr[-2000:]}\n{REPRODUCE_HINT}"
    assert f"Done {runs} runs" in done.stderr
