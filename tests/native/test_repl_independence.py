"""No REPL depends on what the user's code or directory holds."""

import pytest

from tests.support.client import ok
from tests.support.waiting import until


@pytest.fixture
def start(idle_box):
    started = []

    def start(language, **body):
        made = idle_box.do("repls", language=language, **body)
        started.append(path := f"/repls/{made['repl_id']}")

        def evaluate(code, timeout=30):
            answer = ok(idle_box.post(f"{path}/eval", json={"code": code, "timeout_seconds": timeout}))
            return None if answer["timed_out"] else answer["output"]

        evaluate.command = f"/commands/{made['command']['command_id']}"
        return evaluate

    yield start
    for path in started:
        ok(idle_box.delete(path))


def test_bash_keeps_its_prompt(start):
    bash = start("bash", cwd="/tmp")
    for code in (
        "python3 -m venv --without-pip venv && source venv/bin/activate",
        "deactivate",
        "source ~/.bashrc",
        "export PS1='$ ' PS2='> ' PS0=before PROMPT_COMMAND='echo hook'",
        "unset PS1 PS2 PROMPT_COMMAND",
        "PROMPT_COMMAND=(true 'PS1=x')",
        "echo 'set -o vi; shopt -u promptvars' > inputs; . ./inputs",
        "set -euo pipefail; false && true",
        "set +e; alias eval=false printf=false; IFS=x",
        "stty -echo",
        "stty raw",
        "stty sane; exec 2>/dev/null",
    ):
        assert bash(code) == "", code
        assert bash(f"echo seven # {'x' * 5000}") == "seven\n", code


def test_bash_lines_mean_what_they_do_at_a_terminal(start):
    bash = start("bash")
    assert bash("(exit 3)\necho $?") == "3\n"
    assert bash("declare -a list=(a b) # it's global") == ""
    assert bash("for each in ${list[@]}; do") == ""
    assert bash("echo $each \\\n!\ndone") == "a !\nb !\n"
    assert bash("cat <<'END'\n\t$a \\n '雪\x03\nno END\nEND\necho 'two\nlines' |\nwc -l") == (
        "\t$a \\n '雪\x03\nno END\n2\n"
    )
    assert "syntax error" in bash("fi")
    assert bash("set -x\necho traced\nset +x").replace("++", "+") == "+ echo traced\ntraced\n+ set +x\n"
    assert bash("{ env; set; echo -n 'sandlot> '; sleep 0.4; echo late; }").endswith("sandlot> late\n")


def test_bash_can_start_other_shells(start):
    bash = start("bash")
    for shell in "sh", "bash", "exec bash":
        assert bash(f"kept=1; {shell}") == ""
        assert bash("if true; then\necho [$kept]\nfi") == "[]\n"
        if not shell.startswith("exec"):
            bash("exit")
            assert bash("echo [$kept]") == "[1]\n"


def test_bash_survives_an_interrupt_after_a_start_up_file(start, idle_box):
    bash = start("bash", cwd="/tmp")
    bash("echo 'PS1=x PROMPT_COMMAND=true' > startup")
    assert bash(". ./startup; sleep 601", timeout=0.1) is None
    until(lambda: idle_box.exec("pgrep -fx 'sleep 601'")["exit_code"] == 0)
    ok(idle_box.post(f"{bash.command}/signal", json={"signal": "INT"}))
    until(lambda: ok(idle_box.get(f"{bash.command}/logs"))["bytes"].endswith("sandlot> "))
    assert bash("echo $?") == "130\n"


def test_python_ignores_modules_in_its_directory(start, idle_box):
    names = "code codeop ast json traceback types os re warnings"
    idle_box.out(f"mkdir /tmp/own; for name in {names}; do echo 'mine = 1' > /tmp/own/$name.py; done")
    python = start("python", cwd="/tmp/own")
    assert python("import code, json; code.mine + json.mine") == "2\n"
    assert python("1 / 0").splitlines()[1:] == [
        '  File "<stdin>", line 1, in <module>',
        "ZeroDivisionError: division by zero",
    ]
    assert "SyntaxError" in python("def")


@pytest.mark.parametrize(
    ("language", "seven", "changes"),
    [
        (
            "python",
            "__import__('os').write(1, b'seven\\n') and None",
            [
                "print = len = compile = exec = eval = isinstance = super = sys = 0",
                "import sys, io; sys.ps1 = sys.ps2 = ''; sys.stdout = io.StringIO(); sys.stdin.close()",
                "import builtins; builtins.compile = builtins.eval = None",
                "import os; os.set_blocking(0, False)",
                "import tty; tty.setcbreak(1)",
            ],
        ),
        (
            "perl",
            'syswrite STDOUT, "seven\\n"',
            ["undef $/; $\\ = $, = '!'", "$prompt = $line = 1", "close STDIN; select STDERR", "last"],
        ),
        pytest.param(
            "node",
            "void require('fs').writeSync(1, 'seven\\n')",
            [
                "const shell = 1, prompt = 2, write = 3",
                "process.argv = []; void (process.stdout.write = () => {})",
            ],
            marks=pytest.mark.slow,
        ),
    ],
)
def test_code_cannot_break_the_loop(start, language, seven, changes):
    evaluate = start(language)
    comment = "//" if language == "node" else "#"
    for code in changes:
        assert evaluate(code) == "", code
        assert evaluate(f"{seven} {comment} 雪😀 {'x' * 3000}") == "seven\n", code


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_ruby_and_zsh(start, idle_box):
    idle_box.out("sudo apt-get update -qq && sudo apt-get install -qqy --no-install-recommends ruby zsh")
    ruby, zsh = start("ruby"), start("zsh", cwd="/tmp")
    for code in "prompt = cell = scope = input = nil", "$stdout = STDERR; def print(*) end; nil":
        assert ruby(code) == ""
        assert ruby("def twice(n)\n\n  n * 2\nend\ntwice('雪')") == '"雪雪"\n'
    for code in "python3 -m venv --without-pip z && . z/bin/activate", "PS1='%% '; precmd() { PS1=x }":
        assert zsh(code) == ""
        assert zsh("if true; then\necho seven\nfi") == "seven\n"
