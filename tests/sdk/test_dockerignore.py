import pytest

from sandlot import InvalidRequest
from sandlot.sdk.dockerignore import DockerIgnore


@pytest.mark.parametrize(
    ("text", "excluded", "kept"),
    [
        ("*.log", "a.log .log a.log/inside", "dir/a.log a.logs"),
        ("**/*.log", "a.log x/y/a.log", "a.log2"),
        ("/build/\n./out/../dist", "build build/a dist", "x/build out"),
        ("*/temp?", "a/temp1", "temp1 a/b/temp1 a/temp"),
        ("a/**/z", "a/z a/b/c/z", "a/bz"),
        ("logs/**", "logs/a logs/a/b", "logs"),
        ("*.md\n!README*.md\nREADME-secret.md", "a.md README-secret.md", "README.md"),
        ("*\n! src ", "a .git/config", "src src/a"),
        ("# note\n\n #hash", "#hash", "# note"),
        ("[a-c].o\nx[^y]z", "b.o xaz", "d.o xyz x/z"),
        (r"a\*" + "\n(b)+$", "a* (b)+$", "ab b"),
        (".", "", "a"),
        ("build\\x\nout\\*.log\n**\\.env\n.\\tmp\\", "build/x out/a.log a/b/.env tmp/a", "build/y out/a"),
        (r"\*", "*", "a"),
        ("a\n\ufeffb\nc\ufeffd", "a b c d", "cd"),
        ('"a" \n\u201cb\u201d\nc  # secret\nd\u200b\ne\u00a0', "a b c d e", "secret"),
        ("caf\u00e9", "caf\u00e9 cafe\u0301", "cafe"),
        (r"**/\*", "* a/*", "a a/b"),
        ("notes #1.txt\n* #*", "", "notes a"),
        ("*[ #]*\n*.py[co] # compiled", "a#b a.pyc", "ab"),
        ("[\u00e0-\u00ff]\ncaf[\u00e9]", "\u00e9 caf\u00e9", "e cafe"),
    ],
)
def test_patterns_match_as_in_docker(text, excluded, kept):
    assert [
        name for name in f"{excluded} {kept}".split() if DockerIgnore(text).excludes(name)
    ] == excluded.split()


@pytest.mark.parametrize("pattern", ["[a", "[z-a]"])
def test_a_broken_pattern_is_named(pattern):
    with pytest.raises(InvalidRequest, match="line 2"):
        DockerIgnore(f"fine\n{pattern}")


def test_a_negated_pattern_includes_parents_and_no_link_is_followed(tmp_path):
    for name in "a/b/keep", "a/b/drop", "a/c/drop", "top":
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "link").symlink_to("a")
    found = DockerIgnore("a\n!**/keep").walk(tmp_path)
    assert [str(path.relative_to(tmp_path)) for path in found] == ["a", "a/b", "a/b/keep", "link", "top"]
