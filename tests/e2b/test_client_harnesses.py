"""Evaluation harnesses from PyPI, unchanged. They and the server have no route out."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.e2b.protocol import variables
from tests.e2b.releases import PYTHON, offline
from tests.support import debian13
from tests.support.packages import ensure_installed
from tests.support.registry import OciImage, busybox, entry, running_registry, tar
from tests.support.server import running_server
from tests.support.vendors import python313_packages, updatable_pins

SUITES = Path(__file__).with_name("suites")
AS_OF = "2026-12-20"
HARBOR = updatable_pins("harbor[e2b]==0.26.0")
INSPECT = updatable_pins("inspect-sandboxes==0.6.1", "inspect-ai==0.3.298")
PYDANTIC_AI = updatable_pins("pydantic-ai-harness[e2b]==0.81.0", "pydantic-ai-slim==2.81.0")

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1200)]


def install(*requirements):
    return python313_packages(*requirements, *PYTHON, as_of=AS_OF)


def run(packages, server, key, home, *arguments):
    env = {"PATH": os.environ["PATH"], "HOME": str(home), "PYTHONPATH": str(packages)}
    env |= {"HARBOR_TELEMETRY": "0", "LITELLM_LOCAL_MODEL_COST_MAP": "True", **variables(server.url, key)}
    command = [debian13.python(), "-s", *arguments]
    result = subprocess.run(command, env=env, cwd=home, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def write_task(directory, *, solution, check, dockerfile=None, config="", files=()):
    """A Harbor task, whose reward is 1 if the shell line `check` succeeds after `solution`."""
    verifier = f"if {check}; then echo 1; else echo 0; fi > /logs/verifier/reward.txt"
    (directory / "environment").mkdir(parents=True)
    texts = {
        "instruction.md": "Make the check pass.",
        "task.toml": config,
        "solution/solve.sh": f"#!/bin/bash\n{solution}\n",
        "tests/test.sh": f"#!/bin/bash\n{verifier}\n",
        **({"environment/Dockerfile": dockerfile} if dockerfile else {}),
        **{f"environment/{name}": text for name, text in dict(files).items()},
    }
    for name, text in texts.items():
        (directory / name).parent.mkdir(exist_ok=True)
        (directory / name).write_text(text)


def write_tasks(tasks, image):
    """Returns the reward that each must get."""
    total = {
        "dockerfile": "FROM e2bdev/base\nWORKDIR /app\nCOPY numbers.txt .\n",
        "files": {"numbers.txt": "20\n22\n"},
        "check": '[ "$(cat /app/total)" = 42 ]',
    }
    add = "python3 -c 'print(sum(map(int, open(\"numbers.txt\"))))' > total"
    write_task(tasks / "sum", solution=add, **total)
    # These two share the first one's template, and must not see its answer.
    write_task(tasks / "wrong-sum", solution="echo 41 > total", **total)
    write_task(tasks / "crash", solution="exit 3", **total)
    write_task(
        tasks / "user-and-env",
        dockerfile=f"FROM {image}\nENV GREETING=hello\nRUN mkdir -m 777 /work\nWORKDIR /work\nUSER app\n",
        solution='echo "$GREETING $(id -un) $PWD" > said',
        check='[ "$(cat /work/said)" = "hello app /work" ]',
    )
    write_task(
        tasks / "prebuilt-image",
        config=f'[environment]\ndocker_image = "{image}"\nnetwork_mode = "no-network"\n',
        solution="setsid httpd -p 8000 -h /etc",
        check="wget -qO- 127.0.0.1:8000/passwd | grep -q ^root:",
    )
    write_task(
        tasks / "out-of-memory",
        dockerfile="FROM e2bdev/base\n",
        config="[environment]\ncpus = 1\nmemory_mb = 128\n",
        solution="python3 -c 'b\"x\" * 400_000_000' && touch /done",
        check="[ -e /done ]",
    )
    return {"sum": 1, "wrong-sum": 0, "crash": 0, "user-and-env": 1, "prebuilt-image": 1, "out-of-memory": 0}


def test_harbor_runs_more_trials_at_once_than_the_quota(tmp_path):
    packages = install(*HARBOR)
    ensure_installed(**{"docker-registry": "docker-registry"}, busybox="busybox-static")
    # What Harbor needs of an image beyond BusyBox. It runs `install -d -m MODE DIRECTORY`.
    extras = tar(
        entry(
            "bin/bash", (debian13.unpack_packages("bash-static") / "usr/bin/bash-static").read_bytes(), 0o755
        ),
        entry("etc/group", b"root:x:0:\napp:x:2345:\n"),
        entry("bin/install", b'#!/bin/sh\nmkdir -p -m "$3" "$4"\n', 0o755),
    )
    with (
        offline(),
        running_registry() as registry,
        running_server(registries_insecure=registry.address, quota_ephemeral=2, max_builds=1) as server,
    ):
        rewards = write_tasks(tmp_path / "tasks", registry.push("small:1", OciImage(busybox(), extras)))
        tenant = server.client(server.client().new_key())
        job = ["run", "-p", "tasks", "-e", "e2b", "-a", "oracle", "-n", "6", "-o", "jobs", "--yes"]
        run(packages, server, tenant.key, tmp_path, packages / "bin/harbor", *job)

        trials = [json.loads(path.read_text()) for path in tmp_path.glob("jobs/*/*/result.json")]
        assert [it["exception_info"] for it in trials] == [None] * len(rewards)
        assert {it["task_name"]: it["verifier_result"]["rewards"]["reward"] for it in trials} == rewards
        assert 429 in [line.get("status") for line in server.log()]
        assert tenant.ids() == []


@pytest.mark.parametrize(
    ("requirements", "suite"),
    [(INSPECT, "inspect_self_check.py"), (PYDANTIC_AI, "pydantic_ai_workspace.py")],
    ids=["inspect", "pydantic-ai"],
)
def test_a_conformance_suite_passes(requirements, suite, tmp_path):
    packages = install(*requirements, "pytest==9.2.0")
    shutil.copy(SUITES / suite, tmp_path)  # away from this project's own configuration of pytest
    with offline(), running_server() as server:
        tenant = server.client(server.client().new_key())
        print(run(packages, server, tenant.key, tmp_path, "-m", "pytest", "-q", "-rsx", "--tb=line", suite))
        assert tenant.ids() == []
