"""gVisor behaviour that the contract tests do not cover."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.native.test_terminals import answer, attach
from tests.support.client import expect_error, ok
from tests.support.server import environment

pytestmark = [pytest.mark.slow, pytest.mark.root]


def test_sandbox_has_its_own_kernel_and_normal_egress(box, site):
    assert box.created["isolation"] == "runsc"
    assert "gVisor" in box.out("dmesg")
    assert '"tls": true' in box.out(f"curl -sS https://{site.name}/")
    ok(box.put("/network", json={"default": "deny"}))
    assert box.exec(f"curl -fsS http://{site.name}/")["exit_code"]


def test_everyday_tools_work(box):
    box.out("ls -l / && stat /etc/passwd && find /etc/pam.d -name passwd && du -s /etc/apt && df / && ps aux")
    box.out("git init -q one && cp -a one two && mv two three && tar czf it.tgz three && rm -r three")
    box.out("python3 -m venv --without-pip env && env/bin/python -c 'import ssl, sqlite3'")
    assert "No such file" in box.exec("ls /absent")["stderr"]
    assert "Use-Pty" in box.out("apt-config dump")


def test_the_whole_root_survives_a_stop(box):
    box.out("echo kept > /tmp/file; sudo touch /etc/mine")
    box.do("stop")
    assert box.do("start")["isolation"] == "runsc"
    assert box.out("cat /tmp/file; stat -c %U /etc/mine") == "kept\nroot\n"


def test_sudo_passes_on_input_directory_and_exit_code_and_is_killed_with_its_command(box):
    result = box.exec("cd /etc; echo in | MARK=é sudo -E sh -c 'echo $(cat) $(id -u) $PWD $MARK; exit 7'")
    assert (result["stdout"], result["exit_code"]) == ("in 0 /etc é\n", 7)
    assert box.out("sudo -u nobody id -un") == "nobody\n"
    command = box.spawn("sudo sh -c 'trap \"\" HUP; touch /up; sleep 600'")
    box.out("until [ -e /up ]; do sleep 0.1; done")
    ok(box.delete(command))
    assert box.out("pgrep -c sleep; true") == "0\n"


def test_sudo_follows_the_images_rules(box):
    assert "NOPASSWD" in (result := box.exec("sudo id", user="nobody", cwd="/"))["stderr"]
    assert (result["stdout"], result["exit_code"]) == ("", 1)
    box.out("echo 'user ALL=(ALL) !/usr/bin/id' > /etc/sudoers.d/zz", user="root")
    assert box.exec("sudo id")["stdout"] == ""


def test_root_gets_none_of_the_agents_own_capabilities(box):
    held = int(box.out("awk '/CapEff/ {print $2}' /proc/self/status", user="root"), 16)
    assert [held >> bit & 1 for bit in (21, 24)] == [0, 0]


def test_terminal_has_a_size_and_takes_an_interrupt(box):
    with attach(box) as socket:
        # bash may drop its next line if the interrupt comes before it waits for input.
        answer(socket, "sleep 700 & PS1=ready$((1+1))", "ready2")
        socket.send(b"\x01%")
        while b"%" not in socket.recv(60):
            pass
        socket.send(b"\x01\x03")
        while b"^C" not in socket.recv(60):
            pass
        answer(socket, "sh -c 'echo wait$((1+1)); exec sleep 600'", "wait2")
        socket.send(b"\x01\x03")
        answer(socket, "echo code$? $(stty size) $(pgrep -c sleep)", "code130 24 80 1")


def test_template_can_require_gvisor(start_server):
    server = start_server(pool_size=1)
    api = server.client()
    expect_error(api.post("/v1/templates", json={"name": "odd", "runtime": "kata"}), 400, "unsupported")
    steps = [{"run": "dmesg > /workspace/built"}]
    build = ok(
        api.post("/v1/templates", json={"name": "own", "runtime": "runsc", "steps": steps, "wait": True})
    )
    assert (build["error"], build["result"]["runtime"]) == (None, "runsc")
    ok(api.post("/v1/templates", json={"name": "bare", "runtime": "runsc", "wait": True}))
    own, bare, plain = api.create(template="own"), api.create(template="bare"), api.create()
    assert [box.info()["isolation"] for box in (own, bare, plain)] == ["runsc", "runsc", "runc"]
    assert "gVisor" in own.out("cat built")
    for action, body in ("hibernate", {}), ("fork", {"memory": True}), ("snapshots", {"memory": True}):
        assert "runsc" in expect_error(plain.post(f"/{action}", json=body), 400, "unsupported")["message"]
    assert plain.info()["state"] == "running"
    own.delete()

    # A change of the server's runtime can only make a sandbox's isolation stronger.
    server.restart(runtime="runsc", pool_size=0)
    expect_error(api.post("/v1/templates", json={"name": "weak", "runtime": "runc"}), 400, "unsupported")
    assert plain.info()["isolation"] == "runc"
    plain.do("stop")
    assert plain.do("start")["isolation"] == "runsc"
    plain.do("stop")
    server.restart(runtime="runc")
    assert plain.do("start")["isolation"] == "runsc"
    assert "gVisor" in plain.out("dmesg")


def test_the_manuals_example(server, api):
    page = (Path(__file__).parents[2] / "docs/guides/gvisor.md").read_text()
    example = re.search("```sh\n(.*?)```", page, re.DOTALL)[1]
    env = environment(url=server.url, api_key=api.key)
    env["PATH"] = f"{Path(sys.executable).parent}:{env['PATH']}"
    assert subprocess.check_output(["bash", "-ec", example], env=env, text=True).endswith("\n42\n")
