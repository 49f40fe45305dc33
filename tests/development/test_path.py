"""PATH is the same wherever a command runs, and has what the user installs."""

import io
import json
import zipfile

import pytest

from tests.native.test_terminals import answer, attach
from tests.sandboxd.client import Sandboxd
from tests.support.client import ok


def assert_everywhere(box, line, expected):
    """Check in a command, in login shells, in a terminal and in a REPL."""
    for argv in ["bash", "-c"], ["bash", "-lc"], ["sh", "-lc"]:
        assert box.out([*argv, line]) == f"{expected}\n", argv
    with attach(box) as socket:
        answer(socket, f'echo "<$({line})>"; exit', f"<{expected}>")
    repl = f"/repls/{box.do('repls', language='bash')['repl_id']}"
    assert ok(box.post(f"{repl}/eval", json={"code": line}))["output"].strip() == expected
    ok(box.delete(repl))


def wheel(name):
    """Build a wheel with one command, which prints its own name."""
    files = {
        f"{name}.py": "def main(): print(__name__)",
        f"{name}-1.dist-info/METADATA": f"Metadata-Version: 2.1\nName: {name}\nVersion: 1\n",
        f"{name}-1.dist-info/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        f"{name}-1.dist-info/entry_points.txt": f"[console_scripts]\n{name} = {name}:main\n",
        f"{name}-1.dist-info/RECORD": "",
    }
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for path, text in files.items():
            archive.writestr(path, text)
    return content.getvalue()


def pip_install(box, name, pip="pip"):
    box.write(path := f"/tmp/{name}-1-py3-none-any.whl", wheel(name))
    box.out(f"{pip} install --no-index --disable-pip-version-check {path}")


def npm_install(box, name, npm="npm"):
    box.write(f"/tmp/{name}/package.json", json.dumps({"name": name, "version": "1.0.0", "bin": "main.js"}))
    box.write(f"/tmp/{name}/main.js", f"#!/usr/bin/env node\nconsole.log('{name}')")
    box.out(f"{npm} install -g --offline --install-links /tmp/{name}")


def test_the_default_path_has_the_users_own_directories(shared):
    path = shared.out(["printenv", "PATH"]).strip()
    assert path.startswith("/home/user/.local/bin:/home/user/.cargo/bin:/home/user/go/bin:")
    assert_everywhere(shared, "printenv PATH", path)
    assert shared.out("bash -lc 'echo $PATH'", user="root") == path.replace("/home/user", "/root") + "\n"


def test_the_path_of_the_create_is_kept_and_sudo_works(create):
    path = "/opt/my tools:/usr/bin:/bin"
    box = create(env={"PATH": path})
    assert_everywhere(
        box, 'echo "$PATH" $(sudo sh -c "id -u; command -v useradd")', f"{path} 0 /usr/sbin/useradd"
    )
    assert box.out("sudo id -u", user="root") == "0\n"


def test_a_login_shell_keeps_what_the_profile_adds(create):
    box = create(env={"PATH": "/opt/own:/usr/local/bin:/usr/bin"})
    box.out("sed -i 's|^export PATH$|export PATH=/opt/early:$PATH|' /etc/profile", user="root")
    box.write("/etc/profile.d/late.sh", b"PATH=$PATH:/opt/late\n", user="root")
    expected = "/opt/early:/opt/own:/usr/local/bin:/usr/bin:/opt/late\n"
    assert box.out("bash -lc 'echo $PATH'; sh -lc 'echo $PATH'") == expected * 2


@pytest.mark.slow
def test_what_pip_and_npm_install_is_found(create):
    box = create()
    pip_install(box, "one")
    pip_install(box, "two", "sudo pip")
    npm_install(box, "three")
    npm_install(box, "four", "sudo npm")
    names = "one two three four"
    assert_everywhere(box, f"echo $(for name in {names}; do $name; done)", names)
    assert box.out(["one"]) == "one\n"
    assert box.out(f"for name in {names}; do sudo $name; done").split() == names.split()
    # The user's modules are for the user's commands alone, or `sudo pip` would count them as installed.
    assert "No module named" in box.exec("sudo python3 -c 'import one'")["stderr"]


def test_another_home_works_the_same(api):
    with Sandboxd(api) as sandboxd:
        box = sandboxd.create().native
    pip_install(box, "one")
    assert box.out("command -v one; sudo one") == "/home/sandbox/.local/bin/one\none\n"
    assert box.out("stat -c %U ~/.bashrc ~/.config/pnpm/rc") == "user\nuser\n"
