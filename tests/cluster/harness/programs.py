"""Kubernetes' own programs, compiled from Debian's source package and cached. Run it to fill the cache."""

import logging
import re
import sys
from pathlib import Path

from sandlot.backends.local.host import build_atomically, remove_tree, run
from sandlot.backends.local.images import base_image
from sandlot.model.errors import SetupError
from tests.support.host import CACHE
from tests.support.packages import ensure_installed

log = logging.getLogger(__name__)

HOME = CACHE / "cluster"
SUITE, VERSION = "bookworm", "1.20.2"
NODE_PROGRAMS = "kube-controller-manager", "kube-scheduler", "kubelet"

_GO = "/usr/lib/go-1.19/bin/go"
_PROJECT = "k8s.io/kubernetes"
_STAMP = {"gitVersion": f"v{VERSION}", "gitMajor": "1", "gitMinor": VERSION.split(".")[1]}
_STAMPED = "k8s.io/component-base/version", "k8s.io/client-go/pkg/version"
_ITERATE = r"\n//go:noinline\n\1 { it := new(iteration); beginIteration(rtype, m, it); return &it.hiter }"
_BEGIN_ITERATION = """
type iteration struct {
    hiter
    pointers [6]unsafe.Pointer
    numbers  [4]uintptr
}

//go:linkname beginIteration reflect.mapiterinit
func beginIteration(rtype unsafe.Pointer, m unsafe.Pointer, it *iteration)
"""


def api_server():
    return _compiled("api", "kube-apiserver") / "kube-apiserver"


def node_programs():
    """The directory that holds NODE_PROGRAMS."""
    api_server()
    built = _compiled("node", *NODE_PROGRAMS)
    remove_tree(HOME / "go-cache")  # gigabytes, and nothing is left to compile
    return built


def etcd():
    return _unpacked("etcd-server") / "usr/bin/etcd"


def registry():
    return _unpacked("docker-registry") / "usr/bin/docker-registry"


def _unpacked(package):
    """Unpack a package, because installing it would start a service."""
    target = HOME / package
    with build_atomically(target) as scratch:
        if scratch:
            unpack(scratch, package)
    return target


def unpack(directory, *packages):
    _apt(directory, "deb", "download", *packages)
    for package in directory.glob("*.deb"):
        run("dpkg-deb", "--extract", package, directory)
        package.unlink()


def sources():
    lines = base_image._apt_sources(SUITE)
    if not lines:
        raise SetupError(
            f"the test cluster is built from Debian {SUITE}, and apt has no source for it. "
            "Run apt-get update, or set SANDLOT_TEST_KUBECONFIG to use a cluster of your own."
        )
    return lines


def _apt(directory, kind, *arguments):
    """apt-get, in `directory`, with sources and lists of its own so that the machine's stay as they are."""
    state = directory / "apt"
    for name in "lists/partial", "cache/archives/partial", "none":
        (state / name).mkdir(parents=True)
    (state / "sources.list").write_text("".join(f"{kind}{line.removeprefix('deb')}\n" for line in sources()))
    options = {
        "Dir::Etc::SourceList": state / "sources.list",
        "Dir::Etc::SourceParts": state / "none",
        "Dir::State::Lists": state / "lists",
        "Dir::Cache": state / "cache",
        "APT::Sandbox::User": "root",  # the cache is closed to apt's own account
        "Acquire::Retries": 3,
    }
    apt = "env", "-C", directory, "apt-get", "-qq", *(f"-o{name}={value}" for name, value in options.items())
    run(*apt, "update", "--error-on=any")
    run(*apt, *arguments)
    remove_tree(state)


def _go(gopath, *argv):
    env = {
        "GOPATH": str(gopath),
        "GOCACHE": str(HOME / "go-cache"),
        "GO111MODULE": "off",
        "GOFLAGS": "-tags=providerless",
        "GOENV": "off",
        "GOROOT": str(Path(_GO).parents[1]),
        "CGO_ENABLED": "0",
    }
    run("env", "-C", gopath / "src" / _PROJECT, *argv, env=env)


def _gopath():
    ensure_installed(**{_GO: "golang-1.19-go", "dpkg-source": "dpkg-dev"})
    target = HOME / f"source-{VERSION}"
    with build_atomically(target) as scratch:
        if scratch:
            log.info("fetching the source of Kubernetes %s", VERSION)
            (download := scratch / "download").mkdir()
            _apt(download, "deb-src", "source", "--download-only", "kubernetes")
            tree = scratch / "src" / _PROJECT
            tree.parent.mkdir(parents=True)
            run("dpkg-source", "--no-copy", "--extract", next(download.glob("*.dsc")), tree)
            remove_tree(download)
            _patch_reflect2(tree)
            _generate_openapi(scratch, tree)
    return target


def _patch_reflect2(tree):
    """Patch reflect2 for Go 1.18 and later, where the caller allocates a map iterator.

    Without this, the programs can crash when they encode a map as JSON.
    """
    file = tree / "vendor/github.com/modern-go/reflect2/unsafe_link.go"
    text, count = re.subn(
        r"//go:noescape\n//go:linkname mapiterinit .*\n(func .*)", _ITERATE, file.read_text()
    )
    if count != 1:
        raise SetupError(f"{file} has unexpected contents, so it cannot be patched.")
    file.write_text(text + _BEGIN_ITERATION)


def _generate_openapi(gopath, tree):
    """Generate the one file that the source package omits. Helm validates manifests against it."""
    roots = "pkg", "cmd", "staging/src"
    marked = run("env", "-C", tree, "grep", "-rlE", "--include=*.go", r"^// *\+k8s:openapi-gen=", *roots)
    folders = {str(Path(name).parent).replace("staging/src/", "vendor/") for name in marked.splitlines()}
    packages = [
        f"{_PROJECT}/{f}" for f in sorted(folders) if "code-generator" not in f and "sample-" not in f
    ]
    generator = gopath / "openapi-gen"
    _go(gopath, _GO, "build", "-o", generator, "./vendor/k8s.io/kube-openapi/cmd/openapi-gen")
    _go(
        gopath,
        generator,
        f"--input-dirs={','.join(packages)}",
        f"--output-base={gopath}/src",
        f"--output-package={_PROJECT}/pkg/generated/openapi",
        "--output-file-base=zz_generated.openapi",
        "--go-header-file=/dev/null",
        "--report-filename=/dev/null",
    )


def _compiled(part, *names):
    target = HOME / f"{part}-{VERSION}"
    with build_atomically(target) as scratch:
        if scratch:
            gopath = _gopath()
            log.info("compiling %s; this takes a few minutes, once", ", ".join(names))
            stamps = [f"-X {_PROJECT}/vendor/{p}.{k}={v}" for p in _STAMPED for k, v in _STAMP.items()]
            commands = [f"./cmd/{name}" for name in names]
            _go(gopath, _GO, "build", f"-ldflags=-s -w {' '.join(stamps)}", "-o", f"{scratch}/", *commands)
    return target


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    try:
        print(api_server(), etcd(), *([node_programs()] if "node" in sys.argv else []), sep="\n")
    except SetupError as error:
        sys.exit(f"sandlot: {error}")
