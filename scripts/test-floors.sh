#!/bin/sh
# Runs the tests in .venv-floors, where each dependency is at its floor in setup.cfg.
set -eu
cd "$(dirname "$0")/.."

export PYTHON="${PYTHON:-python3}"
# The oldest pyccl has no wheel, and these build it.
sh scripts/system-packages.sh cmake swig pkg-config "gsl-config:libgsl-dev libfftw3-dev"
[ -x .venv-floors/bin/pip ] || "$PYTHON" -m venv --clear .venv-floors
export PATH="$PWD/.venv-floors/bin:$PATH"
sed -n '/^install_requires/,/^$/s/>=/==/p' setup.cfg >.venv-floors/floors.txt
python -m pip install --constraint .venv-floors/floors.txt -e '.[test]'
OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python -m pytest -n auto --maxprocesses 4 "$@"
