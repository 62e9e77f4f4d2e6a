#!/bin/sh
# Installs what cosmosis needs to compile, or names it and fails. Each argument is a further
# command to provide: COMMAND, if its Debian package has that name, or "COMMAND:PACKAGES".
set -eu

has() { command -v "$1" >/dev/null 2>&1; }

links_lapack() (
    folder=$(mktemp -d)
    trap 'rm -rf "$folder"' EXIT
    cd "$folder" && echo end >probe.f90
    for flags in "${LAPACK_LINK:--llapack}" "-L${CONDA_PREFIX:-.}/lib -llapack"; do
        "${FC:-gfortran}" probe.f90 $flags >/dev/null 2>&1 && exit 0
    done
    exit 1
)

missing=""
"${PYTHON:-python3}" -c 'import ensurepip, venv' 2>/dev/null ||
    missing="$("${PYTHON:-python3}" -c 'import sys; print("python%d.%d-venv" % sys.version_info[:2])')"
has "${CXX:-g++}" || missing="$missing g++"
has "${FC:-gfortran}" || missing="$missing gfortran"
links_lapack || missing="$missing libopenblas-dev liblapack-dev"
for command in make "$@"; do
    has "${command%:*}" || missing="$missing ${command#*:}"
done
missing=${missing# }
[ -n "$missing" ] || exit 0

as_root() {
    if [ "$(id -u)" = 0 ]; then
        env DEBIAN_FRONTEND=noninteractive "$@"
    elif [ -t 0 ]; then
        sudo env DEBIAN_FRONTEND=noninteractive "$@"
    else
        sudo -n env DEBIAN_FRONTEND=noninteractive "$@"
    fi
}

if has apt-get && { [ "$(id -u)" = 0 ] || has sudo; }; then
    echo "Installing system packages: $missing"
    if as_root true; then
        # Neither finishing an interrupted install nor one unreachable source should stop this one.
        as_root dpkg --configure -a || true
        as_root apt-get update -q || true
        as_root apt-get install -q -y --no-install-recommends -o DPkg::Lock::Timeout=300 $missing &&
            exit 0
    fi
fi

echo "error: system packages are missing; run one of these, then try again:" \
    "'sudo apt-get install $missing', 'brew install gcc make openblas'," \
    "'conda install -c conda-forge compilers make openblas liblapack'" >&2
exit 1
