"""The built-in template's kernels."""

import base64
import re

import pytest

from tests.interpreter.run_code import printed, run, running_code, value
from tests.support.client import ok

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]


def test_python_keeps_state_and_reports_errors(lab):
    assert run(lab, "def half(n):\n    return n / 0")["results"] == []
    result = run(lab, "import sys; print('a', end=''); print('b', file=sys.stderr); half(1)")
    assert (result["stdout"], result["stderr"]) == ("a", "b\n")
    assert (result["error"]["name"], result["error"]["value"]) == ("ZeroDivisionError", "division by zero")
    assert "return n / 0" in result["error"]["traceback"]
    assert "\x1b" not in result["error"]["traceback"]
    assert value(lab, "6 * 7") == {"is_main_result": True, "text": "42"}
    assert run(lab, "exit()")["error"]["name"] == "SystemExit"
    assert run(lab, "input()")["error"]["name"] == "StdinNotImplementedError"
    assert printed(lab, "!npm -v >/dev/null 2>&1 && echo $USER") == "user\r\n"


def test_a_data_frame_is_text_html_and_data(lab):
    code = "import pandas as pd; pd.DataFrame({'n': [0.1, None], 1: pd.to_datetime(['2030-01-02', None])})"
    frame = value(lab, code)
    assert frame["data"] == {"n": [0.1, None], "1": ["2030-01-02T00:00:00", None]}
    assert "<table" in frame["html"]
    assert "NaN" in frame["text"]
    assert "data" not in value(lab, "pd.DataFrame({'n': range(300_000)})")


def test_a_plot_is_a_png_and_a_chart(lab):
    plot = value(lab, "import matplotlib.pyplot as plt; plt.bar(['a', 'b'], [1, 2]); plt.show()")
    assert base64.b64decode(plot["png"]).startswith(b"\x89PNG")
    assert [(it["label"], it["value"]) for it in plot["chart"]["elements"]] == [("a", 1), ("b", 2)]


def test_odd_values_come_through_or_are_named_as_left_out(lab):
    assert value(lab, "import numpy as np; {1: np.arange(2), 'x': float('nan')}")["json"] == {
        "1": [0, 1],
        "x": None,
    }
    assert value(lab, "loop = []; loop.append(loop); loop") == {"is_main_result": True, "text": "[[...]]"}
    shown = "display({'text/plain': 'small', 'text/html': 'x' * (17 << 20), 'a/b': [1]}, raw=True)"
    expected = {"is_main_result": False, "text": "small", "extra": {"a/b": [1]}, "omitted": ["html"]}
    assert value(lab, shown) == expected
    many = run(lab, "for n in range(3000): display(n)")
    assert [it["text"] for it in many["results"]] == [str(n) for n in range(1000)]
    assert many["truncated"]


@pytest.mark.parametrize(
    ("language", "code"),
    [
        ("python", "import os; print(os.environ['KEPT'], os.environ.get('NEW', '-'))"),
        ("javascript", "console.log(process.env.KEPT, process.env.NEW ?? '-')"),
        ("bash", "echo $KEPT ${NEW--}"),
    ],
)
def test_a_runs_variables_override_the_sandboxs(lab, language, code):
    assert printed(lab, code, language, env={"KEPT": "run", "NEW": "'\""}) == "run '\"\n"
    assert printed(lab, code, language) == "sandbox -\n"


@pytest.mark.parametrize(
    ("language", "code"),
    [
        ("python", "kept = 7; print(flush=True)\nwhile True: pass"),
        ("javascript", "var kept = 7; console.log(); for (;;);"),
        ("javascript", "var kept = 7; console.log(); new Promise(() => {})"),
        ("javascript", "var kept = 7; console.log(); await new Promise(() => {})"),
    ],
)
def test_an_interrupt_keeps_the_state(lab, language, code):
    with running_code(lab, code, language) as events:
        ok(lab.post(f"/contexts/{language}/interrupt"))
        assert dict(events)["exception"]["name"] in ("KeyboardInterrupt", "Interrupted")
    early = run(lab, code, language, timeout_seconds=0.001)
    assert (early["timed_out"], early["restarted"]) == (True, False)
    assert value(lab, "kept", language)["text"] == "7"


def test_running_out_of_memory_costs_only_the_kernel(built, api):
    box = api.create(template="code-interpreter", memory_mb=256)
    result = run(box, "data = b'x' * (1 << 30)")
    assert (result["error"]["name"], result["restarted"]) == ("KernelDied", True)
    assert "memory" in result["error"]["value"]
    assert run(box, "1")["execution_count"] == 1


def test_a_users_files_do_not_shadow_the_kernels_own(lab):
    lab.write("mine/json.py", "raise SystemExit")
    lab.write("mine/tool.py", "answer = 42")
    there = {"context": lab.do("contexts", cwd="mine")["id"]}
    assert value(lab, "import tool; tool.answer", **there)["text"] == "42"


def test_javascript_behaves_like_a_console(lab):
    lab.write("tool.mjs", "export default 1; export const two = 2")
    code = (
        "import one, { two as b } from './tool.mjs'\nimport * as os from 'os'\nconst text = `\nimport('x')`"
    )
    for _ in range(2):
        assert run(lab, code, "js")["error"] is None
    code = "[one, b, os.EOL, text, (await import('./tool.mjs')).two, require('path').sep, 1n]"
    assert value(lab, code, "js")["text"] == "[ 1, 2, '\\n', \"\\nimport('x')\", 2, '/', 1n ]"
    error = run(lab, "function fail() { throw new RangeError('no') }\nawait 1; fail()", "js")["error"]
    assert (error["name"], error["value"]) == ("RangeError", "no")
    assert "at fail (cell:1:" in error["traceback"]
    assert run(lab, "let (", "js")["error"]["name"] == "SyntaxError"
    late = run(lab, "Promise.reject(Error('late')); await new Promise((go) => setTimeout(go, 20)); one", "js")
    assert ("late" in late["stderr"], late["results"][0]["text"]) == (True, "1")


def test_a_promise_that_never_ends_survives_a_collection(lab):
    assert run(lab, "await new Promise(() => {})", "js", timeout_seconds=0.2)["timed_out"]
    collect = "require('v8').setFlagsFromString('--expose-gc'); require('vm').runInNewContext('gc')()"
    assert value(lab, f"{collect}; await new Promise((go) => setTimeout(go, 50)); 1", "js")["text"] == "1"


def test_typescript(lab):
    code = "import { sep } from 'path'; enum Kind { A, B }; const n: number = await Kind.B; sep + n"
    assert value(lab, code, "ts")["text"] == "'/1'"


@pytest.mark.parametrize(
    ("language", "code"),
    [("python", "raise ValueError('A' + '{}' * {})"), ("js", "throw new Error('A' + '{}'.repeat({}))")],
)
def test_error_is_whole_up_to_its_limit_and_marked_past_it(lab, language, code):
    for piece, times in ("x", 70_000), ("[,", 400_000):
        result = run(lab, code.format(piece, times), language)
        assert (result["error"]["value"], result["truncated"]) == ("A" + piece * times, False)
    result = run(lab, code.format("雪", 5_000_000), language)
    start, left_out, end = re.split(r"\n\[truncated: (\d+) characters left out\]\n", result["error"]["value"])
    assert (start[:2], len(start) + int(left_out) + len(end), result["truncated"]) == ("A雪", 5_000_001, True)
