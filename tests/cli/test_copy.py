from pathlib import Path

import pytest


@pytest.mark.parametrize(
    ("source", "destination", "made"),
    [
        ("dir/file", "new", "new"),
        ("dir/file", "there", "there/file"),
        ("dir/file", "link", "there/file"),
        ("dir/file", "new/", "new/file"),
        ("dir", "new", "new/file"),
        ("dir/", "there", "there/dir/file"),
        ("dir/.", "there", "there/file"),
    ],
)
@pytest.mark.slow
def test_uploads_and_downloads_behave_like_cp(cli, box, source, destination, made):
    box.out("mkdir dir there; ln -s there link; echo remote > dir/file")
    for name in "dir", "there":
        Path(name).mkdir()
    Path("link").symlink_to("there")
    Path("dir/file").write_text("local")
    cli.ok("cp", source, f"{box.id}:{destination}")
    cli.ok("cp", f"{box.id}:{source}", destination)
    assert (box.read(made), Path(made).read_text()) == (b"local", "remote\n")


@pytest.mark.slow
def test_standard_streams(cli, spawn, box):
    assert spawn("cp", "-", f"{box.id}:a:b").communicate(b"one\r\n") == (b"", b"")
    assert cli.ok("cp", f"{box.id}:a:b", "-") == "one\r\n"


def test_skipped_files_are_reported(cli, box):
    box.out("ln -s /etc/passwd $'\\e[2J'")
    code, _, err = cli("cp", f"{box.id}:", "out")
    assert (code, list(Path("out").iterdir())) == (0, [])
    assert "left out \\x1b[2J" in err


def test_errors(cli, idle_box):
    assert "SANDBOX:PATH" in cli.fails(2, "cp", "a", "b")
    assert "SANDBOX:PATH" in cli.fails(2, "cp", "a:b", "c:d")
    assert "missing: No such file" in cli.fails(1, "cp", "missing", f"{idle_box.id}:")
    assert "/workspace/missing" in cli.fails(1, "cp", f"{idle_box.id}:missing", ".")
    assert "no/where: No such file" in cli.fails(1, "cp", f"{idle_box.id}:/etc/passwd", "no/where")
    assert list(Path().iterdir()) == []
