#!/bin/sh
# Makes .venv, with this checkout installed in it. The stamp is written last, so a run that was
# interrupted is taken up again, and one that finished is not repeated.
set -eu
cd "$(dirname "$0")/.."

export PYTHON="${PYTHON:-python3}"
stamp=.venv/installed
wanted="$(pwd -P) $(cat setup.cfg setup.py | cksum)"
[ -x .venv/bin/python ] && [ "$(cat $stamp 2>/dev/null)" = "$wanted" ] && exit 0

if ! "$PYTHON" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
    echo "error: '$PYTHON' is not Python 3.11 or later; name one, as in 'make demo PYTHON=python3.12'" >&2
    exit 1
fi
sh scripts/system-packages.sh

# pip's script names its interpreter by its full path, which shows a half-made or moved environment.
home=$(.venv/bin/pip --version 2>/dev/null | sed -n 's|^pip .* from \(.*\)/lib[^/]*/python.*|\1|p')
if ! [ "$home" -ef .venv ]; then
    "$PYTHON" -m venv --clear .venv
fi
echo "Installing into .venv. The first time, cosmosis compiles for about 2 minutes."
PATH="$PWD/.venv/bin:$PATH" .venv/bin/python -m pip install -e '.[test]'
echo "$wanted" >$stamp
