from pathlib import Path

import pytest

from sandlot.cli.environment import collect_env
from sandlot.cli.errors import CliError

TEXT = r"""# a comment

export PLAIN=two words  # and a remark
  SPACED = é
EMPTY=
DOLLAR=pa$$word${HOME}
QUOTED="a # b\n${PLAIN}"
WINDOWS='C:\new'
URL=http://host/?a=b#c
PEM="one
two"
"""
MEANING = {
    "PLAIN": "two words",
    "SPACED": "é",
    "EMPTY": "",
    "DOLLAR": "pa$$word${HOME}",
    "QUOTED": "a # b\n${PLAIN}",
    "WINDOWS": "C:\\new",
    "URL": "http://host/?a=b#c",
    "PEM": "one\ntwo",
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    (tmp_path / "env").write_text(TEXT, encoding, newline=newline)
    assert collect_env([tmp_path / "env"], None) == MEANING


@pytest.mark.parametrize(
    "line", ["HOME", "KEY: secret", 'KEY="secret', "set KEY=secret", "$env:KEY=secret", "=secret"]
)
def test_no_line_is_skipped(tmp_path, line):
    (tmp_path / "env").write_text(f"A=1\n\n\n{line}\nB=2\n")
    with pytest.raises(CliError, match="line 4") as caught:
        collect_env([tmp_path / "env"], None)
    assert "secret" not in str(caught.value)


def test_later_values_win(cli, monkeypatch):
    Path("one").write_text("A=1\nB=1\nC=1")
    Path("two").write_text("B=2\nC=2")
    monkeypatch.setenv("C", "mine")
    options = ["-e", "C", "-e", "D=x=y", "--env-file", "one", "--env-file", "two"]
    assert cli.ok("run", *options, "printenv", *"ABCD").split() == ["1", "2", "mine", "x=y"]
