# shellcheck shell=bash
# Sourced by the other scripts. Installs missing dependencies, and prints nothing if there are none.
# It writes only to stderr and never reads stdin, so that stdout and stdin are left to the caller's command.

ROOT=$(cd "$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")/.." && pwd)
VENV=$ROOT/.venv
export PATH=$PATH:/usr/sbin:/sbin

log() { echo "sandlot: $*" >&2; }
die() { log "$*"; exit 1; }

install_packages() {
    command -v apt-get >/dev/null ||
        die "install these with your package manager, then run this again (the names are Debian's): $*"
    # Rootless tests run as uid 0 in a user namespace, but cannot write to /usr.
    { [ "$(id -u)" = 0 ] && [ -w /usr ]; } ||
        die "some system packages are missing. Run: sudo apt-get update && sudo apt-get install -y $*"
    log "installing system packages: $*"
    local apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300 -o Acquire::Retries=5)
    # One unreachable third-party source fails the update, but the install can still succeed.
    "${apt[@]}" update </dev/null >&2 || true
    "${apt[@]}" install -y --no-install-recommends "$@" </dev/null >&2 ||
        die "apt could not install the packages. Fix the error above, then run: apt-get install $*"
}

# need PROGRAM:PACKAGE... installs the package of each program that is not on PATH.
need() {
    local pair missing=()
    for pair in "$@"; do
        command -v "${pair%%:*}" >/dev/null || missing+=("${pair##*:}")
    done
    [ ${#missing[@]} = 0 ] || install_packages "${missing[@]}"
}

need_server_packages() {
    local builder=() mapper=()
    if command -v apt-get >/dev/null; then builder=(mmdebstrap:mmdebstrap); fi
    if [ "$(id -u)" != 0 ]; then mapper=(newuidmap:uidmap); fi
    need runc:runc mkfs.ext4:e2fsprogs nft:nftables tar:tar skopeo:skopeo umoci:umoci "${builder[@]}" "${mapper[@]}"
}

find_python() {
    local python
    for python in python3 /usr/bin/python3 python3.14 python3.13 python3.12 python3.11; do
        if "$python" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$python"
            return
        fi
    done
    return 1
}

# need_venv run|dev. dev.txt includes run.txt, so the dev stamp file satisfies both.
need_venv() {
    local stamp
    stamp=$VENV/.locked-$(cat "$ROOT"/requirements/*.txt "$ROOT/pyproject.toml" - <<<"$ROOT" | cksum | tr ' ' -)
    ready() { [ -x "$VENV/bin/python" ] && { [ -e "$stamp-dev" ] || [ -e "$stamp-$1" ]; }; }
    if ready "$1"; then return; fi
    (
        if command -v flock >/dev/null; then flock 9; fi
        if ready "$1"; then exit; fi
        if ! "$VENV/bin/pip" --version >/dev/null 2>&1 || ! grep -qF "$VENV" "$VENV/bin/pip"; then
            find_python >/dev/null || install_packages python3 python3-venv ca-certificates
            python=$(find_python) || die "Python 3.11 or newer is needed, with its venv module. Install it and run this again."
            log "creating a virtual environment in $VENV"
            "$python" -m venv --clear "$VENV"
        fi
        log "installing Python packages from requirements/$1.txt"
        pip=("$VENV/bin/python" -m pip install --quiet --disable-pip-version-check --no-deps)
        "${pip[@]}" --require-hashes --requirement "$ROOT/requirements/$1.txt"
        "${pip[@]}" --no-build-isolation --editable "$ROOT"
        rm -f "$VENV"/.locked-*
        touch "$stamp-$1"
    ) 9>"$ROOT/.venv.lock" </dev/null >&2
}

need_benchmarks() {
    [ "$(id -u)" = 0 ] || die "benchmarks need root. Run this command with sudo."
    need_server_packages
    need ip:iproute2
    need_venv dev
    cd "$ROOT" || exit
    "$VENV/bin/python" -m compileall -qq src || true
    "$VENV/bin/python" -m sandlot.backends.local.images.cache
}
