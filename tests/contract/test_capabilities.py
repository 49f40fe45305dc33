"""What a backend does not declare, it refuses by name; what it declares, it lets through."""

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
def test_policies(rig, capability, policy):
    lacked = [each for each in (Capability.EGRESS, capability) if not rig.can(each)]
    with rig.expect_unsupported(lacked[0]) if lacked else nullcontext():
        rig.backend.check_policy(policy)


@pytest.mark.parametrize(
    ("capability", "call"), [(Capability.IMAGE_UPLOADS, "load"), (Capability.BUILDS, "put_files")]
)
async def test_uploads(rig, capability, call):
    async def archive():
        yield b"not a tar"

    with (
        pytest.raises(Invalid, match=r"archive|tar")
        if rig.can(capability)
        else rig.expect_unsupported(capability)
    ):
        await getattr(rig.backend.images, call)(archive(), 1 << 20)
