"""The sealed copy of runc that sandboxes are started from."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from sandlot.backends.local.runtime.sealed_binary import executable

pytestmark = pytest.mark.root


def test_sealed_binary_is_read_only_and_follows_an_upgrade(tmp_path):
    runc = tmp_path / "runc"
    for release in "/bin/true", "/bin/false":
        os.rename(shutil.copy(release, tmp_path / "new"), runc)
        with executable(str(runc)) as copy:
            assert Path(copy).read_bytes() == Path(release).read_bytes()
            assert subprocess.run([copy], close_fds=False).returncode == subprocess.run([release]).returncode
            if not Path("/sys/fs/selinux/enforce").exists():
                with pytest.raises(PermissionError), open(copy, "r+b", buffering=0) as file:
                    file.write(b"changed")


def test_a_script_is_run_in_place(tmp_path):
    (runc := tmp_path / "runc").write_text("#!/bin/sh\n")
    with executable(str(runc)) as program:
        assert program == str(runc)
