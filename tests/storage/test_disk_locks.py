"""The lock that keeps a disk image from being mounted twice."""

import fcntl
import os
import threading

import pytest

from sandlot.backends.local.disks import loop_devices
from sandlot.model.errors import SandboxFault

pytestmark = pytest.mark.root


@pytest.fixture
def image(tmp_path):
    loop_devices.format_disk(path := tmp_path / "disk.img", 16)
    return path


def test_a_lock_check_leaves_no_lock_with_a_child_that_inherits_the_file(image, monkeypatch):
    flock, inherited = fcntl.flock, []

    def flock_and_fork(file, how):
        flock(file, how)
        inherited.append(os.dup(file if isinstance(file, int) else file.fileno()))

    with monkeypatch.context() as patched:
        patched.setattr(fcntl, "flock", flock_and_fork)
        assert not loop_devices.is_attached(image)
    with loop_devices.attach_loop_device(image):
        assert loop_devices.is_attached(image)
    for fd in inherited:
        os.close(fd)


def test_a_concurrent_lock_check_causes_no_refusal(image):
    with image.open("rb") as look:
        fcntl.flock(look, fcntl.LOCK_SH)
        assert not loop_devices.is_attached(image)
        (ending := threading.Timer(0.02, fcntl.flock, [look, fcntl.LOCK_UN])).start()
        with loop_devices.attach_loop_device(image):
            ending.join()


def test_an_attached_image_is_refused(image, monkeypatch):
    monkeypatch.setattr(loop_devices, "_TIMEOUT", 0.01)
    with (
        loop_devices.attach_loop_device(image),
        pytest.raises(SandboxFault, match="still in use"),
        loop_devices.attach_loop_device(image),
    ):
        pass
