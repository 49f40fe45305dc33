import gzip
import os
import struct
import tarfile
from concurrent.futures import ThreadPoolExecutor

import pytest

from sandlot.backends.local import id_maps
from sandlot.model.errors import Invalid
from sandlot.model.images import ImageReference
from tests.native.test_terminals import answer, attach
from tests.support.client import expect_error, ok
from tests.support.registry import LOGIN, OciImage, busybox, digest, entry, folder, symlink, tar
from tests.support.waiting import until

SUM = "sha256:" + "a" * 64


def tree(site, image):
    return site.data_dir / "local/images" / image["digest"].replace(":", "-") / "rootfs"


def create(client, **body):
    return client.post("/v1/sandboxes", json=body)


def nothing_is_left(site, tenant):
    assert (tenant.ids(), ok(tenant.get("/v1/images"))) == ([], [])
    until(lambda: not os.listdir(site.data_dir / "local/scratch"))


@pytest.mark.parametrize(
    ("text", "full"),
    [
        ("python", "docker.io/library/python:latest"),
        ("index.docker.io/acme/x_y:V1.0", "docker.io/acme/x_y:V1.0"),
        ("localhost/a", "localhost/a:latest"),
        ("[::1]:5000/a/b:c", "[::1]:5000/a/b:c"),
        (f"GHCR.io/a:1@{SUM}", f"ghcr.io/a@{SUM}"),
        ("oci:layout", "docker.io/library/oci:layout"),
    ],
)
def test_reference_is_read_as_docker_reads_it(text, full):
    assert str(ImageReference.parse(text)) == full


@pytest.mark.parametrize(
    "text",
    [
        "",
        "-x",
        "Python",
        "a b",
        "a\n",
        "docker://a",
        "oci:/tmp/a",
        "dir:../a",
        "a/../b",
        "h:99999/a",
        "a@md5:1",
    ],
)
def test_invalid_reference_is_refused(text):
    with pytest.raises(Invalid):
        ImageReference.parse(text)


def test_env_user_workdir_owners_and_modes_hold(registry, tenant):
    layer = tar(entry("owned", b"x", 0o4750, uid=1234, gid=77), entry("far", uid=10**6, gid=10**6))
    config = {
        "Env": ["A=image", "B=image", "C=im=age"],
        "User": "app",
        "WorkingDir": "/not/yet",
        "Cmd": ["sh"],
    }
    image = registry.push("dressed:1", OciImage(busybox(), layer, **config))
    box = tenant.create(image=image, env={"A": "sandbox", "B": "sandbox"})
    far = 10**6 if id_maps.to_host_id(id_maps.first_id(), 10**6) else 65534
    for _ in "before", "after a restart":
        assert box.out("echo $A $B $C", env={"A": "command"}) == "command sandbox im=age\n"
        assert box.out("echo $A $(id -u) $(id -g) $PWD") == "sandbox 1234 2345 /not/yet\n"
        assert box.out("stat -c '%u:%g %a' /owned /far") == f"1234:77 4750\n{far}:{far} 644\n"
        with attach(box) as terminal:
            answer(terminal, "echo $B/$C/$(id -u)", "sandbox/im=age/1234")
        assert "BEGIN CERTIFICATE" in box.out("cat $SSL_CERT_FILE")
        box.do("stop")
        box.do("start")
    (shown,) = ok(tenant.get("/v1/images"))
    assert (shown["reference"], shown["command"], shown["pinned"]) == (image, ["sh"], False)


def test_image_with_one_static_program(registry, tenant):
    picture = OciImage(busybox(shell=False))
    registry.push("bare:1", picture)
    box = tenant.create(image=f"{registry.address}/bare@{digest(picture.manifest)}")
    assert box.out(["echo", "hi"]) == "hi\n"
    box.write("/note", b"text")
    assert box.read("/note") == b"text"
    assert "neither bash nor sh" in expect_error(box.post("/exec", json={"command": "echo"}), 400)["message"]


def test_whiteouts_and_unwritable_files(registry, tenant):
    one = tar(
        *(folder("t"), entry("t/gone"), entry("t/back", b"old"), folder("t/opaque"), entry("t/opaque/old")),
        *(entry("t/shut", b"old", 0), folder("t/fixed", mode=0o555), entry("t/fixed/file", b"old")),
    )
    two = tar(
        *(entry("t/.wh.gone"), entry("t/.wh.back"), entry("t/opaque/.wh..wh..opq"), entry("t/opaque/new")),
        *(entry("t/shut", b"new", 0), entry("t/fixed/file", b"new")),
    )
    box = tenant.create(
        image=registry.push("layered:1", OciImage(busybox(), one, two, tar(entry("t/back", b"new"))))
    )
    assert sorted(box.out("cd /t; find . -type f").split()) == [
        "./back",
        "./fixed/file",
        "./opaque/new",
        "./shut",
    ]
    assert box.out("cd /t; cat back shut fixed/file; stat -c ' %a' shut fixed") == "newnewnew 0\n 555\n"


def test_layer_stays_in_its_tree_and_cannot_move_the_agent(site, tenant, tmp_path):
    capability = struct.pack("<5I", 0x02000001, 1 << 10, 0, 0, 0).decode()
    marks = {"SCHILY.xattr.trusted.overlay.redirect": "/bin", "SCHILY.xattr.user.note": "kept"}
    layer = tar(
        *(
            symlink("out", tmp_path),
            entry("out/written"),
            symlink(".sandlot", "/tmp"),
            symlink("proc", "/tmp"),
        ),
        entry("null", kind=tarfile.CHRTYPE, devmajor=1, devminor=3),
        entry("capable", pax_headers={"SCHILY.xattr.security.capability": capability}),
        folder("marked", pax_headers=marks),
    )
    archive = OciImage(busybox(), layer, WorkingDir="/out/made").oci_archive()
    root = tree(site, ok(tenant.put("/v1/images/odd:1", content=archive)))
    assert list(tmp_path.iterdir()) == []
    assert {".sandlot", "proc"} & set(os.listdir(root)) == set()
    assert not (root / "null").is_char_device()  # for an account, umoci makes an empty file instead
    assert os.listxattr(root / "marked") == ["user.note"]
    assert struct.unpack("<6I", os.getxattr(root / "capable", "security.capability"))[1::4] == (
        1 << 10,
        root.stat().st_uid,
    )
    assert tenant.create(image="odd:1").out("ls /.sandlot") == "kit\nstate\n"


def test_docker_archive_is_private_to_its_importer_and_is_collected_last(site, join):
    owner, other = join(), join()
    archive = gzip.compress(OciImage(busybox(), tar(entry("saved", b"yes"))).docker_archive(), 1)
    image = ok(owner.put("/v1/images/mine:1", content=archive))
    marker = ok(owner.put("/v1/images/marker:1", content=OciImage(tar(entry("marker"))).oci_archive()))
    expect_error(other.get("/v1/images/mine:1"), 404, "image_not_found")
    expect_error(other.delete("/v1/images/mine:1"), 404, "image_not_found")
    box = owner.create(image="mine:1")
    box.do("stop")
    for name in "mine:1", "marker:1":
        ok(owner.delete(f"/v1/images/{name}"))
    until(lambda: not tree(site, marker).exists())
    box.do("start")
    assert box.read("/saved") == b"yes"
    box.delete()

    def collected():
        ok(owner.put("/v1/images/marker:1", content=OciImage(tar(entry("marker"))).oci_archive()))
        ok(owner.delete("/v1/images/marker:1"))
        return not tree(site, image).exists()

    until(collected)


def test_bad_archives(site, tenant):
    for archive, status, code in [
        (b"no tar at all" * 99, 400, "bad_archive"),
        (b"\x1f\x8b and no more", 400, "bad_archive"),
        (tar(entry("file")), 400, "bad_archive"),
        (tar(symlink("index.json", "elsewhere")), 400, "bad_archive"),
        (OciImage(b"no layer" * 999).oci_archive(), 400, "bad_image"),
        (OciImage(tar(), architecture="s390x").oci_archive(), 400, "bad_image"),
        (OciImage(tar(entry("zeros", bytes(70 << 20)))).oci_archive(), 413, "image_too_large"),
    ]:
        expect_error(tenant.put("/v1/images/bad:1", content=archive), status, code)
    nothing_is_left(site, tenant)


def test_unknown_image_and_corrupt_layer(site, registry, tenant):
    expect_error(create(tenant, image=f"{registry.address}/absent:1"), 400, "unknown_image")
    picture = OciImage(tar(entry("damaged", b"x" * 999)))
    image = registry.push("damaged:1", picture)
    blob = registry.blob(picture.parts[0]["digest"])
    blob.write_bytes(blob.read_bytes()[:-9] + bytes(9))
    expect_error(create(tenant, image=image), 400, "bad_image")
    nothing_is_left(site, tenant)


def test_private_image_needs_each_tenants_own_login(site, locked, join):
    image, owner, other = locked.push("secret:1", OciImage(busybox())), join(), join()
    assert owner.create(image=image, registry=LOGIN).out("echo in") == "in\n"
    expect_error(create(other, image=image), 400, "registry_denied")
    expect_error(create(other, image=image, registry=LOGIN | {"password": "wrong"}), 400, "registry_denied")
    nothing_is_left(site, other)
    stored = b"".join(path.read_bytes() for path in site.data_dir.glob("sandlot.db*"))
    assert LOGIN["password"] not in f"{stored}{site.log()}"


def test_stored_login_goes_only_with_a_key_that_may_use_credentials(locked, join):
    image, owner = locked.push("stored:1", OciImage(busybox())), join(principal="stores")
    login = {"name": "hub", "username": LOGIN["username"], "value": LOGIN["password"]}
    ok(owner.post("/v1/credentials", json=login))
    writer, registry = (
        join(principal="stores", scopes=["read:sandbox", "write:sandbox"]),
        {"credential": "hub"},
    )
    expect_error(create(writer, image=image, registry=registry), 403, "missing_scope")
    expect_error(writer.post("/v1/images", json={"image": image, "registry": registry}), 403, "missing_scope")
    assert owner.create(image=image, registry=registry).out("echo in") == "in\n"


def test_mirror_is_used_and_a_pull_is_shared_and_then_kept(registry, tenant):
    picture = OciImage(busybox(), tar(entry("mirrored")))
    registry.push("hub/library/tool:1", picture)
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda _: tenant.create(image="tool:1"), range(3)))
    registry.blob(picture.parts[1]["digest"]).unlink()
    assert tenant.create(image="docker.io/library/tool:1").read("/mirrored") == b""
    assert len(tenant.events(type="image.pulled")) == 1


def test_private_address_is_closed_even_behind_a_redirect(tenant, mock, unlisted):
    expect_error(create(tenant, image=f"{unlisted.address}/a:1"), 403, "private_address")
    mock.redirect = unlisted.address
    expect_error(create(tenant, image=f"{mock.address}/moved/a:1"), 502, "pull_failed")
    assert unlisted.asked == []


def test_delete_during_a_stalled_pull(site, tenant, mock):
    boxes = [tenant.create(image=f"{mock.address}/stalled:1", wait=False) for _ in range(2)]
    path = "/v2/stalled/manifests/1"
    until(lambda: path in mock.asked)
    ok(boxes[0].delete())
    (shown,) = ok(tenant.get("/v1/images"))
    assert (shown["state"], shown["progress"]["phase"]) == ("pulling", "downloading")
    assert shown["progress"]["downloaded_bytes"] > 0
    ok(boxes[1].delete())
    assert boxes[1].delete().status_code in (204, 404)
    until(lambda: path in mock.hung_up)
    assert mock.asked.count(path) == 1
    nothing_is_left(site, tenant)


def test_background_pulls_are_bounded_and_can_be_cancelled(site, tenant, mock):
    images = [f"{mock.address}/slow:{number}" for number in range(5)]
    for image in images:
        assert tenant.post("/v1/images", json={"image": image, "wait": False}).status_code == 202
    assert until(lambda: ok(tenant.get(f"/v1/images/{images[4]}"))["error"])["code"] == "quota_exceeded"
    for image in images:
        ok(tenant.delete(f"/v1/images/{image}"))
    nothing_is_left(site, tenant)


def test_cancelling_a_pull_keeps_the_earlier_copy(registry, tenant):
    image = registry.push("again:1", OciImage(busybox()))
    digest = ok(tenant.post("/v1/images", json={"image": image}))["digest"]
    ok(tenant.post("/v1/images", json={"image": image, "wait": False}))
    ok(tenant.delete(f"/v1/images/{image}?pull_only=true"))
    shown = ok(tenant.get(f"/v1/images/{image}"))
    assert (shown["digest"], shown["state"]) == (digest, "ready")
    body = {"image": image, "argv": ["echo", "once"], "registry": {}}
    assert ok(tenant.post("/v1/one-shot-runs", json=body))["stdout"] == "once\n"


@pytest.mark.slow
def test_operators_limits_and_a_restart(start_server, registry, small):
    settings = {"registries_allowed": registry.address, "registries_insecure": registry.address}
    server = start_server(**settings, image_imports=False, quota_image_gb="4MiB")
    tenant = server.client(server.client().new_key())
    expect_error(create(tenant, image="python:3"), 403, "registry_not_allowed")
    expect_error(tenant.put("/v1/images/a:1", content=b""), 403)
    image = ok(tenant.post("/v1/images", json={"image": small}))
    second = registry.push("second:1", OciImage(busybox(), tar(entry("more", bytes(2 << 20)))))
    expect_error(create(tenant, image=second), 413, "image_too_large")
    server.restart(registries_insecure=None)
    assert tree(server, image).exists()
    assert tenant.create(image=small).out("echo $FROM_IMAGE") == "yes\n"


@pytest.mark.slow
def test_a_deleted_image_counts_while_a_disk_uses_it(start_server, registry, small):
    server = start_server(registries_insecure=registry.address, quota_image_gb="12MiB")
    tenant = server.client(server.client().new_key())
    first, second = (
        registry.push(f"large:{n}", OciImage(busybox(), tar(entry("more", bytes([n]) * (5 << 20)))))
        for n in (1, 2)
    )
    box = tenant.create(image=first)
    ok(tenant.delete(f"/v1/images/{first}"))
    assert ok(tenant.get("/v1/images")) == []
    expect_error(tenant.post("/v1/images", json={"image": second}), 413, "image_too_large")
    snapshot = ok(box.post("/snapshots", json={}))
    ok(box.delete())
    expect_error(tenant.post("/v1/images", json={"image": second}), 413, "image_too_large")
    ok(tenant.delete(f"/v1/snapshots/{snapshot['id']}"))
    ok(tenant.post("/v1/images", json={"image": second}))
