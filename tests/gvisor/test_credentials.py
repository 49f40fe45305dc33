import pytest

from tests.support.client import Box, ok

pytestmark = [pytest.mark.slow, pytest.mark.root]


def test_copied_memory_keeps_only_the_files_of_the_sandboxs_own_credentials(api):
    for name in "one", "two":
        ok(api.post("/v1/credentials", json={"name": name, "value": f"{name}-value", "file": {"path": name}}))
    source = api.create(credential_catalog=["one", "two"])
    source.out("echo own > /dev/shm/.cred-own")
    snapshot = source.do("snapshots", memory=True)["id"]

    def held(box):
        """The number of credential files in memory, and the links that point to them."""
        links = "for link in one two; do ! test -e $link || echo $link; done"
        return box.out(f"echo /dev/shm/.cred-* | wc -w; {links}").split()

    bare = api.create(snapshot=snapshot)
    assert (held(bare), bare.out("cat /dev/shm/.cred-own")) == (["1"], "own\n")
    bare.do("restore", snapshot=snapshot)
    assert held(bare) == ["1"]
    assert held(api.create(snapshot=snapshot, credential_catalog=["two"])) == ["2", "two"]
    assert held(Box(api, source.do("fork", memory=True))) == ["3", "one", "two"]
    ok(api.delete(f"/v1/snapshots/{snapshot}"))
    for name in "one", "two":
        ok(api.delete(f"/v1/credentials/{name}"))
