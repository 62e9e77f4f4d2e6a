#!/bin/sh
# Installs the peers that run.py times, each in an environment of its own:
#
#     sh benchmarks/peers.sh [namaster] [heracles]
#
# NaMaster compiles from source. On Debian it needs
#     apt-get install autoconf automake libtool pkg-config libgsl-dev libfftw3-dev libcfitsio-dev libchealpix-dev
set -eu
cd "$(dirname "$0")/.."
PYTHON="${PYTHON:-python3}"

namaster() {
    build=$(mktemp -d)
    trap 'rm -rf "$build"' EXIT
    "$1" -m pip download --no-deps --no-binary pymaster --dest "$build" pymaster==3.0.1
    tar -xf "$build"/pymaster-*.tar.gz -C "$build" --strip-components 1
    # The build downloads chealpix unless it finds this file. The system's shared library serves.
    if library=$(pkg-config --variable=libdir chealpix 2>/dev/null); then
        mkdir -p "$build/_deps/lib"
        ln -s "$library/libchealpix.so" "$build/_deps/lib/libchealpix.a"
    fi
    "$1" -m pip install "$build" scipy
}

heracles() {
    "$1" -m pip install heracles==25.1 ducc0 'scipy<1.17' # it does not import with scipy 1.17
}

[ $# -gt 0 ] || set -- heracles namaster
for peer; do
    case $peer in
    namaster | heracles) ;;
    *) echo "error: no peer '$peer'; choose namaster or heracles" >&2 && exit 2 ;;
    esac
    "$PYTHON" -m venv --clear ".venv-$peer"
    "$peer" ".venv-$peer/bin/python"
done
