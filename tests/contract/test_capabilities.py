"""A backend accepts the features that it declares, and refuses the others by name."""

from contextlib import nullcontext

import pytest

from sandlot.backends.interface import Capability
from sandlot.model.errors import Invalid
from sandlot.model.network import Policy


@pytest.mark.parametrize(
    ("capability", "policy"),
    [
        (Capability.EGRESS, Policy(default="deny", allow=("192.0.2.0/24:443",))),
        (Capability.EGRESS_NAMES, Policy(deny=("example.com",))),
        (Capability.EGRESS_DNS, Policy(dns=("192.0.2.53",))),
        (Capability.EGRESS_HEADERS, Policy(headers={"example.com": {"x-key": "secret"}})),
    ],
)
def test_egress_policies_are_accepted_or_refused_as_declared(harness, capability, policy):
    lacked = [each for each in (Capability.EGRESS, capability) if not harness.can(each)]
    with harness.expect_unsupported(lacked[0]) if lacked else nullcontext():
        harness.backend.check_policy(policy)


@pytest.mark.parametrize(
    ("capability", "call"), [(Capability.IMAGE_UPLOADS, "load"), (Capability.BUILDS, "put_files")]
)
async def test_image_uploads_are_accepted_or_refused_as_declared(harness, capability, call):
    async def archive():
        yield b"not a tar"

    with (
        pytest.raises(Invalid, match=r"archive|tar")
        if harness.can(capability)
        else harness.expect_unsupported(capability)
    ):
        await getattr(harness.backend.images, call)(archive(), 1 << 20)
