"""A create that is retried across an upgrade must match the fingerprint that the earlier release stored."""

import hashlib

from sandlot.core.sandboxes.create import fingerprint_input
from sandlot.model.requests import CreateRequest
from sandlot.model.sandbox import Timers

RELEASED = "1862303da913802fa6631860d6c44e0b40bae9f8bc9ec006ddcaf4bc0a0ca0d9"  # of a default request


def test_unset_new_fields_do_not_change_the_fingerprint():
    assert hashlib.sha256(fingerprint_input(CreateRequest())).hexdigest() == RELEASED


def test_new_fields_change_the_fingerprint_when_set():
    requests = CreateRequest(), CreateRequest(shm_mb=64), CreateRequest(clocks=Timers(retention_seconds=60))
    assert len({fingerprint_input(it) for it in requests}) == 3
