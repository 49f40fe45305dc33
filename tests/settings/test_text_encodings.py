"""Files and values as editors, shells and word processors leave them."""

from pathlib import Path

import pytest

from sandlot.cli.environment import collect_env
from sandlot.cli.errors import CliError
from sandlot.model import dockerfile
from sandlot.model.errors import Invalid, SetupError
from sandlot.sdk.local import LocalServer
from sandlot.settings.load import load
from sandlot.settings.text import decode


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", "/home/someone")
    monkeypatch.setenv("SANDLOT_CONFIG", str(tmp_path / "sandlot.toml"))
    monkeypatch.delenv("SANDLOT_DATA_DIR", raising=False)
    monkeypatch.chdir(tmp_path)

    def read(text):
        (tmp_path / "sandlot.toml").write_text(text)
        return load(tmp_path / "sandlot.toml", {})

    return read


@pytest.mark.parametrize(
    "data",
    [
        b"first\n" + "second\r\n".encode("utf-16-le"),
        b"first\n" + "second\r\n".encode("utf-16"),
        "first\r\n".encode("utf-16") + b"second\n",
        "first\r\n".encode("utf-16") + b"second\r\n",
        "first\r\n".encode("utf-16") + b"second",
    ],
)
def test_mixed_encodings_are_refused_with_the_line(data):
    with pytest.raises(SetupError, match="line 2: the file mixes UTF-8 and UTF-16"):
        decode(data, "file")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_joined_files_lose_their_marks(encoding):
    assert decode("a\r\n".encode(encoding) + "文档 b\r\n".encode(encoding), "file") == "a\n文档 b\n"


@pytest.mark.parametrize("value", ["$HOME/x", "${HOME}/x", "~/x"])
def test_server_and_client_expand_a_path_alike(read, value):
    settings = read(f'data_dir = "{value}"\nhost_directories = ["{value}:ro"]')
    assert settings.data_dir == LocalServer().data_dir == Path("/home/someone/x")
    assert settings.host_directories == ("/home/someone/x:ro",)


def test_a_directory_that_exists_under_its_literal_name_is_kept(read, tmp_path):
    (tmp_path / "$HOME/x").mkdir(parents=True)
    assert read('data_dir = "$HOME/x"').data_dir == tmp_path / "$HOME/x"


@pytest.mark.parametrize("value", ["7155", '"7155"', "[7155]", '"127.0.0.1:7155"'])
def test_a_bare_port_is_on_loopback(read, value):
    assert read(f"listen = {value}").listen == ("127.0.0.1:7155",)


def test_bare_ports_among_others_and_no_break_spaces_in_amounts(read):
    settings = read('listen = "[::1]:1, 2=e2b"\npreview_listen = 3\nmax_memory_mb = "2\u00a0GiB"')
    assert (settings.listen, settings.preview_listen) == (("[::1]:1", "127.0.0.1:2=e2b"), "127.0.0.1:3")
    assert settings.max_memory_mb == 2048


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("runtime = \u201crunc\u201d", "curly quote"),
        ('runtime = "runc\u201d', "curly quote"),
        ("pool_size\u00a0= 1", "no-break space"),
        ('data_dir = "C:\\Users"', "backslash"),
        ("data_dir = /srv/x", "must be in quotes"),
        ('data_dir = "$NO_SUCH_VARIABLE/x"', "NO_SUCH_VARIABLE"),
        ('data_dir = "~no-such-user/x"', "unknown user name"),
        ("data_dir = 5", "write a path"),
        ("runtime = 5", "in quotes"),
        ("port = 5", "'listen'"),
        ("SANDLOT_POOL_SIZE = 1", "'pool_size'"),
    ],
)
def test_an_error_names_the_cause(read, line, cause):
    with pytest.raises(SetupError, match=cause):
        read(line)


@pytest.mark.parametrize(
    ("line", "cause"), [("A=\u201csecret\u201d", "curly"), ("A=secret\ufeffB=2", "FEFF")]
)
def test_a_mistyped_variable_is_refused(tmp_path, line, cause):
    (tmp_path / "env").write_text(f"FINE='\u201ca\u201d'\n{line}\n")
    with pytest.raises(CliError, match=f"line 2.*{cause}") as caught:
        collect_env([tmp_path / "env"], None)
    assert "secret" not in str(caught.value)


@pytest.mark.parametrize(("words", "cause"), [("[\u201ca\u201d]", "curly"), ('["a",\u00a0"b"]', "no-break")])
def test_a_mistyped_list_in_a_dockerfile_is_no_shell_line(words, cause):
    with pytest.raises(Invalid, match=f"line 2.*{cause}"):
        dockerfile.parse_dockerfile(f"FROM base\nCMD {words}", {}, "")
