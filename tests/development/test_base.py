"""What `base` has before anything is installed."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from sandlot.backends.local.images import base_image, base_recipe, cache
from sandlot.backends.local.network import network_layer
from sandlot.model.errors import SetupError

ROOT = Path(__file__).parents[2]
PROGRAMS = (
    "bc bzip2 c++ cc corepack curl editor file git gpg ip jq killall less lsb_release lsof make nano nc "
    "netstat node npm npx patch ping pip pkg-config ps python rg rsync service sqlite3 ss ssh sudo tree "
    "unzip vi vim wget xxd xz zip zstd"
)


def test_the_usual_programs_are_there(shared):
    assert shared.out(f"for name in {PROGRAMS}; do command -v $name >/dev/null || echo $name; done") == ""


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("TZ=Asia/Tokyo date +%z", "+0900"),
        ("TZ=Asia/Tokyo node -p 'new Date(0).getHours() + process.version.split(`.`)[0]'", "9v24"),
        ("LC_ALL=en_US.UTF-8 locale charmap 2>&1", "UTF-8"),
        ("printf 'B\\na\\n' | LANG=en_US.UTF-8 sort | xargs", "a B"),
        ("grep -cE '^[0-9a-f]{32}$' /etc/machine-id", "1"),
        ("ls -d /usr/share/man/man[1-8] | wc -l", "8"),
        ("printenv SHELL", "/bin/bash"),
        ("sudo su - user -c 'echo ${PATH%%:*}'", "/home/user/.local/bin"),
        ("stat -c %U ~/.bashrc", "user"),
    ],
)
def test_the_system_is_set_up(shared, line, expected):
    assert shared.out(line).strip() == expected


def test_sudo_keeps_the_variables_that_name_trusted_certificates(shared):
    line = f"sudo visudo -cq && sudo printenv {' '.join(network_layer.ENV)}"
    assert shared.out(line).split() == list(network_layer.ENV.values())


def test_a_python_extension_compiles(shared):
    shared.write("seven.c", b"#include <Python.h>\nPyObject *seven(void) { return PyLong_FromLong(7); }\n")
    use = "import ctypes as c; f = c.PyDLL('./seven.so').seven; f.restype = c.py_object; print(f())"
    build = "cc -shared -fPIC $(pkg-config --cflags python3) -o seven.so seven.c"
    assert shared.out(f'{build} && python -c "{use}"') == "7\n"


def test_the_kubernetes_image_has_the_same_variables():
    text = (ROOT / "Containerfile").read_text().replace("\\\n", "")
    line = re.search(r"AS base\n.*?^ENV ([^\n]*)", text, re.DOTALL | re.MULTILINE)[1]
    assert dict(pair.split("=") for pair in line.split()) == base_recipe.ENV


def test_the_kubernetes_images_script_is_made_with_the_standard_library_alone():
    argv = sys.executable, "-S", "deploy/images/base.py"
    script = subprocess.check_output(argv, cwd=ROOT, env={"PYTHONPATH": "src"}, text=True)
    subprocess.run(["sh", "-n"], input=script, text=True, check=True)
    assert "/etc/resolv.conf" not in script


def test_an_earlier_base_is_used_while_the_new_one_cannot_be_built(tmp_path, monkeypatch, caplog):
    def fail(root, image):
        raise SetupError("no network")

    monkeypatch.setattr(base_image, "build", fail)
    with pytest.raises(SetupError, match="no network"):
        cache.base(tmp_path, None, 7)
    (earlier := next(tmp_path.rglob("images")) / "base-0123-7").mkdir()
    assert cache.base(tmp_path, None, 7) == earlier
    assert "no network" in caplog.text
    with pytest.raises(SetupError, match="no network"):
        cache.base(tmp_path, "docker://example.test/debian", 7)
