from pathlib import Path

import pytest

from sandlot.model.errors import SetupError
from sandlot.settings import units
from sandlot.settings.load import load

TEXT = '# café\npool_size = 7\n\nmax_keepalive = "90m"\ndefault_memory_mb = "2GiB"\n'


def read(tmp_path, text, encoding="utf-8", **environ):
    (tmp_path / "sandlot.toml").write_bytes(text.encode(encoding))
    return load(tmp_path / "sandlot.toml", environ)


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_file_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    settings = read(tmp_path, TEXT.replace("\n", newline), encoding)
    assert (settings.pool_size, settings.max_keepalive, settings.default_memory_mb) == (7, 5400, 2048)


def test_flag_wins_over_variable_over_file(tmp_path):
    assert read(tmp_path, TEXT, SANDLOT_POOL_SIZE=" 8 ").pool_size == 8
    assert read(tmp_path, TEXT, SANDLOT_POOL_SIZE="").pool_size == 7
    environ = {"SANDLOT_CONFIG": str(tmp_path / "sandlot.toml"), "SANDLOT_DATA_DIR": "/variable"}
    settings = load(None, environ, data_dir="/flag")
    assert (settings.pool_size, settings.data_dir) == (7, Path("/flag"))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("pool_sise = 1", "line 6: 'pool_sise' is not a setting. Did you mean 'pool_size'?"),
        ("[server]\nlisten = 1", "line 6: 'server' is not a setting. Settings go at the top level"),
        ('stop_grace = "soon"', "line 6: stop_grace: 'soon' is not a duration; write one like"),
        ("stop_grace = -1", "line 6: stop_grace"),
        ("stop_grace = true", "line 6: stop_grace"),
        ('trust_loopback = "maybe"', "line 6: trust_loopback: write true or false"),
        ('log_level = "wraning"', "line 6: log_level: Did you mean 'warning'?"),
        ('admin_key = "hunter2"', "line 6: admin_key: a key needs at least 8"),
        ("runtime = runc", "line 6"),
    ],
)
def test_mistake_is_named_with_its_line(tmp_path, line, words):
    with pytest.raises(SetupError) as refusal:
        read(tmp_path, TEXT + line)
    assert words in refusal.value.message
    assert "hunter2" not in refusal.value.message


def test_legacy_code_page_is_refused_not_guessed(tmp_path):
    with pytest.raises(SetupError, match="line 1: this is not UTF-8"):
        read(tmp_path, TEXT, "cp1252")


def test_misspelt_variable_is_refused_and_a_foreign_one_is_not():
    with pytest.raises(SetupError, match="Did you mean SANDLOT_POOL_SIZE"):
        load(None, {"SANDLOT_POOLSIZE": "1"})
    assert load(None, {"SANDLOT_SERVICE_HOST": "x", "SANDLOT_API_KEY": "x"}).pool_size == 4


def test_units():
    assert [units.parse_seconds(text) for text in ("45", "90m", "1h 30m", "500ms", "2D")] == [
        45,
        5400,
        5400,
        0.5,
        172800,
    ]
    assert [units.parse_mebibytes(text) for text in ("512", "2GiB", "4Gi", "1.5 gb", "1k")] == [
        512,
        2048,
        4096,
        1536,
        1,
    ]
    assert [units.parse_cpus(text) for text in ("1.5", "1500m")] == [1.5, 1.5]
    for parse in units.parse_seconds, units.parse_mebibytes, units.parse_cpus:
        for text in "", "-1", "1,5", "1e9", "nan", "٣", "9" * 400:
            with pytest.raises(ValueError, match="write one like"):
                parse(text)
