"""Builds the root file system of the `base` template."""

import hashlib
import importlib.util
import json
import logging
import os
import platform
import re
import shutil
import stat
import sys
from pathlib import Path

from sandlot.backends.local import host, id_maps
from sandlot.backends.local.images import build_proxy
from sandlot.backends.local.images.base_recipe import ENV, NODE_WHEEL, PACKAGES, SETUP
from sandlot.backends.local.network import mirrors
from sandlot.model.errors import SetupError
from sandlot.settings import trust

log = logging.getLogger(__name__)

DEFAULT_IMAGE = "docker://docker.io/library/debian:bookworm-slim"

_ON_LOOPBACK = re.compile(r"docker://(localhost|127(\.\d+){3}|\[::1\])(:\d+)?/")
_HOST_CAS = "usr/local/share/ca-certificates"


def recipe_hash(image: str | None) -> str:
    """Return a hash of the inputs to `build`."""
    steps = [line for line in SETUP.splitlines() if line and not line.lstrip().startswith("# ")]
    return hashlib.sha256(json.dumps([PACKAGES, steps, ENV, image]).encode()).hexdigest()[:16]


def build(root: Path, image: str | None) -> None:
    """Build from `image` if given, else from the host's apt sources, else from Debian's image."""
    release = platform.freedesktop_os_release()
    # A derivative such as Linux Mint names the release that it is based on.
    suite = (
        release.get("UBUNTU_CODENAME") or release.get("DEBIAN_CODENAME") or release.get("VERSION_CODENAME")
    )
    if image is None and suite and shutil.which("apt-get"):
        log.info(
            "building the base template from this machine's apt sources; this takes about two minutes, once"
        )
        _bootstrap(root, suite)
    else:
        log.info("building the base template from %s; this takes a few minutes, once", image or DEFAULT_IMAGE)
        _pull(root, image or DEFAULT_IMAGE)
    log.info("adding Node.js, the default user and this machine's trusted certificates")
    _trust_host_cas(root)
    if not (root / "usr/local/bin/node").exists():
        _download_node(root)
    run_in_chroot(root, "sh", "-ec", SETUP)


def run_in_chroot(root: Path, *argv: str) -> str:
    path = "PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
    proxies = _proxy_env()  # not passed as arguments, where any account could read a password
    unset = [f"--unset={name}" for name in {*os.environ, "LC_ALL"} - set(proxies)]
    chroot = [host.find_program("chroot"), str(root), *argv]
    if not id_maps.is_root():  # a non-root user cannot create devices, so bind-mount the host's
        chroot = ["unshare", "--mount", "sh", "-ec", 'mount --rbind /dev "$2/dev"; exec "$@"', "sh", *chroot]
    return host.run("env", *unset, path, *chroot, env=proxies)


def tree_digest(root: Path) -> str:
    """A hash of every name, owner, mode and byte in the tree."""
    total = hashlib.sha256()
    for path in sorted(_all_paths(root)):
        info = path.lstat()
        if stat.S_ISREG(info.st_mode):
            content = hashlib.sha256(path.read_bytes()).hexdigest()
        else:
            content = os.readlink(path) if stat.S_ISLNK(info.st_mode) else ""
        fields = [str(path.relative_to(root)), info.st_mode, info.st_uid, info.st_gid, content]
        total.update(json.dumps(fields).encode())
    return f"sha256:{total.hexdigest()}"


def shift_ownership(root: Path, first_id: int) -> None:
    """Change each file's owner to the host id that the sandbox's user namespace maps it to."""
    shifted = set()
    for path in _all_paths(root):
        info = path.lstat()
        if info.st_ino not in shifted:  # skip further hard links to the same file
            shifted.add(info.st_ino)
            os.lchown(path, first_id + info.st_uid, first_id + info.st_gid)
            if not stat.S_ISLNK(info.st_mode):
                path.chmod(stat.S_IMODE(info.st_mode))  # chown clears the set-id bits


def _all_paths(root: Path) -> list[Path]:
    return [root, *(Path(top, name) for top, folders, files in os.walk(root) for name in folders + files)]


def _bootstrap(root: Path, suite: str) -> None:
    sources = _apt_sources(suite)
    if not sources:
        raise SetupError(
            f"apt has no source for {suite}. Run apt-get update, or set base_image to {DEFAULT_IMAGE}."
        )
    dates = host.run("apt-config", "dump", "Acquire::Check-Date", "Acquire::Check-Valid-Until").splitlines()
    options = [
        "--mode=unshare",  # its mounts stay in a namespace of its own
        "--format=directory",
        "--variant=apt",
        f"--include={PACKAGES}",
        "--dpkgopt=force-unsafe-io",  # the finished tree is synced once
        "--dpkgopt=path-exclude=/usr/share/man/*",
        "--dpkgopt=path-exclude=/usr/share/locale/*",
        "--dpkgopt=path-exclude=/usr/share/doc/*",
        "--dpkgopt=path-include=/usr/share/doc/*/copyright",
        *(f"--aptopt={line}" for line in dates),
    ]
    with build_proxy.mmdebstrap_options(root) as more:
        host.run("mmdebstrap", *options, *more, suite, root, *sources, env=_proxy_env())
    # Keep mirror passwords out of the image.
    public = [re.sub(r"://[^/@\s]*@", "://", line) for line in sources]
    (root / "etc/apt/sources.list").write_text("".join(f"{line}\n" for line in public))


def _apt_sources(suite: str) -> list[str]:
    """Return the host's apt sources for the distribution itself, without third-party sources."""
    listing = host.run(
        "apt-get", "indextargets", "--no-release-info", "--format", "$(REPO_URI) $(RELEASE) $(COMPONENT)"
    )
    suites = {
        f"{name}{part}" for name in (suite, "stable", "oldstable") for part in ("", "-updates", "-security")
    }
    rows = {tuple(line.split()) for line in listing.splitlines()}
    own = [row for row in rows if len(row) == 3 and row[1] in suites and row[2] in ("main", "universe")]
    if any(row[1] == suite for row in own):  # then "stable" is a third party's suite, not Debian's
        own = [row for row in own if row[1].startswith(suite)]
    origins = host.run("apt-get", "indextargets", "--format", "$(REPO_URI) $(ORIGIN)").splitlines()
    official = {line.split()[0] for line in origins if line.split()[1:] in (["Debian"], ["Ubuntu"])}
    own = [row for row in own if row[0] in official] or own
    return [
        f"deb {_resolve_mirror(uri)} {name} {part}"
        for uri, name, part in sorted(own, key=lambda row: row[1:])
    ]


def _resolve_mirror(uri: str) -> str:
    """Resolve a mirror+file: URI. Cloud images use one, and a sandbox does not have that file."""
    if not uri.startswith("mirror+file:"):
        return uri
    lines = Path(uri.removeprefix("mirror+file:")).read_text().splitlines()
    return next(line.split()[0] for line in lines if line.strip() and not line.startswith("#"))


def _proxy_env() -> dict[str, str]:
    found = build_proxy.variables()
    for scheme in ("http", "https") if shutil.which("apt-config") else ():
        setting = host.run("apt-config", "dump", f"Acquire::{scheme}::Proxy")
        if match := re.search(r'::Proxy "(\w+://.*)";', setting):
            found[f"{scheme}_proxy"] = match[1]
    return found


def _pull(root: Path, image: str) -> None:
    has_transport = re.match(r"docker://|(oci|oci-archive|docker-archive|dir):", image)
    layout = root.with_name("layout")
    source = image if has_transport else f"docker://{image}"
    # As for Docker, a registry on loopback needs no certificate.
    plain = ["--src-tls-verify=false"] if _ON_LOOPBACK.match(source) else []
    options = ["--quiet", "--remove-signatures", "--dest-compress-format=gzip", *plain]
    host.run("skopeo", "copy", *options, source, f"oci:{layout}:base", env=build_proxy.skopeo_variables())
    host.run("umoci", "raw", "unpack", "--image", f"{layout}:base", root)
    host.remove_tree(layout)
    if not (root / "usr/bin/apt-get").exists():
        raise SetupError(f"base_image must be a Debian or Ubuntu image, and {image} has no apt-get.")
    (root / "dev").mkdir(exist_ok=True)
    (root / "dev").chmod(0o755)
    for name, minor in (("null", 3), ("zero", 5), ("random", 8), ("urandom", 9)) if id_maps.is_root() else ():
        (root / "dev" / name).unlink(missing_ok=True)
        os.mknod(root / "dev" / name, stat.S_IFCHR, os.makedev(1, minor))
        (root / "dev" / name).chmod(0o666)
    (root / "etc/resolv.conf").unlink(missing_ok=True)
    shutil.copyfile("/etc/resolv.conf", root / "etc/resolv.conf")
    (root / "etc/resolv.conf").chmod(0o644)  # apt downloads as an ordinary user
    log.info("installing packages")
    install = f"DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends {PACKAGES}"
    run_in_chroot(
        root, "sh", "-ec", f"dpkg -s {PACKAGES} >/dev/null 2>&1 || {{ apt-get update; {install}; }}"
    )


def _download_node(root: Path) -> None:
    """Download Node.js to the image's /tmp/wheels. Prefer the host's pip, for its indexes and logins."""
    download = ["-m", "pip", "download", "--quiet", "--no-cache-dir", "--disable-pip-version-check"]
    download += ["--no-input", "--only-binary=:all:", "--no-deps", NODE_WHEEL]
    try:
        if importlib.util.find_spec("pip"):
            env = build_proxy.variables()
            if bundle := build_proxy.skopeo_variables().get("SSL_CERT_FILE"):
                env["PIP_CERT"] = bundle
            host.run(sys.executable, *download, f"--dest={root}/tmp/wheels", env=env)
        else:
            indexes = mirrors.find(os.environ, Path.home()).pip
            options = [f"--{option}={value}" for option, values in indexes.items() for value in values]
            run_in_chroot(root, "update-ca-certificates")
            run_in_chroot(root, "python3", *download, *options, "--dest=/tmp/wheels")
    except SetupError as error:
        raise SetupError(
            f"pip could not download Node.js ({NODE_WHEEL}) for the base template. Give pip an index that "
            f"has it, with PIP_INDEX_URL or pip.conf. {error}"
        ) from None


def _trust_host_cas(root: Path) -> None:
    missing = set(build_proxy.certificates()) - set(trust.read_certificates(root / trust.CA_BUNDLE_PATHS[0]))
    for number, pem in enumerate(sorted(missing)):
        path = root / _HOST_CAS / f"host-{number}.crt"
        path.write_bytes(pem + b"\n")
        path.chmod(0o644)
