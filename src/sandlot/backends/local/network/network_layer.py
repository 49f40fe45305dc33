"""An overlay layer between image and disk, with the files that programs need behind the gateway.

The files are never written to the disk, so it can move to another installation. A sandbox can still edit
them.
"""

import base64
import json
import os
import ssl
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from sandlot.backends.local.network import java_keystore
from sandlot.gateway.protocol import GATEWAY_ADDRESS
from sandlot.model.network import JAVA_TRUST_STORE
from sandlot.settings import trust

_BUNDLE = trust.CA_BUNDLE_PATHS[0]
# Where each distribution's tools look for certificates when they regenerate the bundle.
_TRUST_ANCHOR_DIRS = (
    "usr/local/share/ca-certificates",
    "etc/pki/ca-trust/source/anchors",
    "etc/pki/trust/anchors",
    "etc/ca-certificates/trust-source/anchors",
)
# The distributions' stores for Java, and the directories whose children are JDKs with stores of their own.
_JAVA_STORES = (
    "etc/ssl/certs/java/cacerts",
    "etc/pki/ca-trust/extracted/java/cacerts",
    "var/lib/ca-certificates/java-cacerts",
)
_JDK_PARENTS = "usr/lib/jvm", "usr/lib64/jvm", "usr/java", "usr/local", "opt", "opt/java", "opt/conda/lib"
_MAX_JDKS = 64  # per parent directory
_MAX_JAVA_STORES, _MAX_JAVA_STORE = 8, 1 << 20
_CHROMIUM_POLICIES = "etc/chromium/policies/managed", "etc/opt/chrome/policies/managed"
_HOSTS = b"127.0.0.1\tlocalhost\n127.0.1.1\tsandbox\n::1\tlocalhost ip6-localhost ip6-loopback\n"

# For programs that ship their own CA bundle.
ENV = dict.fromkeys(
    (
        "SSL_CERT_FILE",  # OpenSSL, Go, Ruby, .NET, uv, httpx
        "REQUESTS_CA_BUNDLE",  # pip, conda and the AWS tools too
        "NODE_EXTRA_CA_CERTS",  # Bun too
        "DENO_CERT",
        "GRPC_DEFAULT_SSL_ROOTS_FILE_PATH",
        "HTTPLIB2_CA_CERTS",
        "NIX_SSL_CERT_FILE",
        "HEX_CACERTS_PATH",
    ),
    f"/{_BUNDLE}",
)


def build(layers: Path, image: Path, first_id: int, authority: bytes, mirrors: dict[str, str]) -> Path:
    """Build a layer for this root file system. It needs no fsync: each server builds its own.

    `authority` has the certificates to trust in addition to the host's, as PEM.
    """
    layer = Path(tempfile.mkdtemp(dir=layers))
    for path, content in _layer_files(image, authority, mirrors).items():
        (layer / path).parent.mkdir(parents=True, exist_ok=True)
        (layer / path).write_bytes(content)
    for path in layer, *layer.rglob("*"):
        # A directory's owner and mode come from the highest layer that has it.
        below = image / path.relative_to(layer)
        kept = below.lstat() if path.is_dir() and below.is_dir() else None
        os.chown(path, *((kept.st_uid, kept.st_gid) if kept else (first_id, first_id)))
        path.chmod(
            kept.st_mode & 0o7777 if kept else 0o755 if path.is_dir() or path.parent.name == "bin" else 0o644
        )
    _link_anchors(layer, image, first_id)  # last, because chown and chmod would follow the links on the host
    return layer


def _link_anchors(layer: Path, image: Path, owner: int) -> None:
    """Symlink the CAs into /etc/ssl/certs. Debian adds only symlinked CAs to a new JVM's store."""
    if (certs := layer / resolve_in_root(image, "etc/ssl/certs")).is_dir():
        for anchor in (layer / resolve_in_root(image, _TRUST_ANCHOR_DIRS[0])).glob("sandlot-*.crt"):
            with suppress(FileExistsError):
                (link := certs / f"{anchor.stem}.pem").symlink_to(f"/{_TRUST_ANCHOR_DIRS[0]}/{anchor.name}")
                os.lchown(link, owner, owner)


def _layer_files(image: Path, authority: bytes, mirrors: dict[str, str]) -> dict[Path, bytes]:
    etc = resolve_in_root(image, "etc")
    files = {etc / "resolv.conf": f"nameserver {GATEWAY_ADDRESS}\n".encode(), etc / "hosts": _HOSTS}
    for name, text in mirrors.items():
        # Keep the image's own configuration.
        if not (image / (path := resolve_in_root(image, name))).exists():
            files[path] = text.encode()
    files |= _trust_files(image, trust.split_pem(authority))
    # Skip files that would hide a directory of the image, or whose parent is a file in the image.
    return {
        path: content
        for path, content in files.items()
        if ((image / path).is_symlink() or not (image / path).is_dir())
        and not any((image / above).is_file() or above in files for above in path.parents[:-1])
    }


def _trust_files(image: Path, ours: list[bytes]) -> dict[Path, bytes]:
    """Every trust store of the image, with the host's certificates and `ours` added."""
    wanted = list(dict.fromkeys([*(it for it in trust.host_certificates() if it not in ours), *ours]))
    paths = [resolve_in_root(image, name) for name in trust.CA_BUNDLE_PATHS]
    bundles = {path: found for path in paths if (found := trust.read_certificates(image / path))}
    own = next(iter(bundles.values()), [])
    bundles.setdefault(paths[0], own)  # ENV points at this bundle
    files = {
        path: _join_pem([*found, *(it for it in wanted if it not in found)])
        for path, found in bundles.items()
    }

    # One certificate per file: otherwise Debian's tools add only the first to Java's store, or skip the file.
    added = [it for it in wanted if it in ours or it not in own]
    anchors = [
        it
        for it in _TRUST_ANCHOR_DIRS
        if it == _TRUST_ANCHOR_DIRS[0] or (image / resolve_in_root(image, it)).is_dir()
    ]
    for number, certificate in enumerate(reversed(added)):
        for name in anchors:
            files[resolve_in_root(image, name) / f"sandlot-{number}.crt"] = _join_pem([certificate])

    everything = _to_der([*own, *wanted])
    for path, store in _java_stores(image):
        files[path] = java_keystore.add_certificates(store, _to_der(wanted))
        everything += java_keystore.certificates(store)
    files[resolve_in_root(image, JAVA_TRUST_STORE)] = java_keystore.add_certificates(b"", everything)

    policy = json.dumps({"CACertificates": [base64.b64encode(it).decode() for it in _to_der(ours)]}).encode()
    return files | {resolve_in_root(image, name) / "sandlot-ca.json": policy for name in _CHROMIUM_POLICIES}


def _java_stores(image: Path) -> Iterator[tuple[Path, bytes]]:
    names = list(_JAVA_STORES)
    for parent in _JDK_PARENTS:
        with suppress(OSError):
            homes = sorted(os.listdir(image / resolve_in_root(image, parent)))[:_MAX_JDKS]
            names += [f"{parent}/{home}/{jre}lib/security/cacerts" for home in homes for jre in ("", "jre/")]
    found: dict[Path, None] = {}
    for name in names:
        with suppress(OSError):
            if (image / (path := resolve_in_root(image, name))).is_file():
                found[path] = None
    for path in list(found)[:_MAX_JAVA_STORES]:
        small = (image / path).stat().st_size <= _MAX_JAVA_STORE
        if small and java_keystore.certificates(store := (image / path).read_bytes()):
            yield path, store


def _join_pem(certificates: list[bytes]) -> bytes:
    return b"".join(it + b"\n" for it in certificates)


def _to_der(certificates: list[bytes]) -> list[bytes]:
    """Convert PEM to DER. Skip damaged certificates, which make a JVM reject the whole store."""
    found = []
    for pem in certificates:
        with suppress(ValueError):
            der = ssl.PEM_cert_to_DER_cert(pem.decode())
            if der.startswith(b"\x30\x82") and int.from_bytes(der[2:4]) == len(der) - 4:
                found.append(der)
    return found


def resolve_in_root(image: Path, name: str) -> Path:
    """Resolve symlinks as the sandbox would, so that the path cannot leave the image."""
    path, parts, links_left = Path(), name.split("/"), 40
    while parts:
        part = parts.pop(0)
        if part == "..":
            path = path.parent
        elif not (image / path / part).is_symlink():
            path /= part
        elif links_left := links_left - 1:
            link = os.readlink(image / path / part)
            path, parts = Path() if link.startswith("/") else path, [*link.split("/"), *parts]
        else:
            return Path()
    return path
