#!/usr/bin/env bash
# Make .venv and install the pinned packages and this checkout into it. It never removes anything
# from an existing .venv, and returns at once when there is nothing to do.
#
#   scripts/setup.sh                   set up; PYTHON names the interpreter of a new .venv
#   scripts/setup.sh --find-python     print the interpreter that a new .venv would use
#   scripts/setup.sh --missing-system  print the Debian packages that are missing
set -euo pipefail
cd "$(dirname "$0")/.."

# Library and Debian package: gmsh links to these even when it opens no window.
LIBRARIES=(libGLU.so.1:libglu1-mesa libGL.so.1:libgl1 libXrender.so.1:libxrender1
    libXcursor.so.1:libxcursor1 libXft.so.2:libxft2 libXinerama.so.1:libxinerama1
    libgomp.so.1:libgomp1)
NEW_ENOUGH='import sys; sys.exit(sys.version_info < (3, 12))'
HAS_VENV='import ensurepip, ctypes, ssl'
HAS_HEADERS='import os, sysconfig; os.stat(sysconfig.get_path("include") + "/Python.h")'

fail() {
    printf 'error: %s\n' "$1" >&2
    shift
    printf '  %s\n' "$@" >&2
    exit 1
}

candidates() {
    if [ -n "${PYTHON:-}" ]; then
        echo "$PYTHON"
        return
    fi
    # The pins are tested on 3.12 and 3.13, so those come first.
    for name in python3.12 python3.13 python3.14 python3; do
        type -ap "$name" || true
        printf '%s\n' "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/*/bin/"$name" \
            "${HOME:-}"/.local/share/uv/python/*/bin/"$name" {/usr/local,/usr,/opt/*}/bin/"$name"
        if command -v pyenv >/dev/null; then printf '%s\n' "$(pyenv root)"/versions/*/bin/"$name"; fi
    done
}

# Print the first interpreter that passes all the given tests. Each is run, because a pyenv shim
# exists whether or not it works.
first_python() {
    local python test
    while read -r python; do
        for test in "$@"; do
            "$python" -c "$test" </dev/null >/dev/null 2>&1 || continue 2
        done
        "$python" -c 'import sys; print(sys.executable)' </dev/null
        return
    done < <(candidates)
    return 1
}

find_python() {
    first_python "$NEW_ENOUGH" "$HAS_VENV" "$HAS_HEADERS" && return
    local python
    if python=$(first_python "$NEW_ENOUGH"); then
        fail "$python lacks its venv module or its C headers. On Debian or Ubuntu, run:" \
            "sudo apt-get install python3-venv python3-dev"
    fi
    fail "DOLFINx's wheel needs Python 3.12 or later, and ${PYTHON:-what was found} is not that." \
        "Install one (Debian 13 and Ubuntu 24.04: sudo apt-get install python3-venv python3-dev;" \
        "elsewhere pyenv, uv or conda), or name one: make demo PYTHON=/path/to/python3.12"
}

missing_system() {
    local known pair compiler=${CC:-gcc}
    known=$(PATH="$PATH:/sbin:/usr/sbin" ldconfig -p 2>/dev/null || true)
    for pair in "${LIBRARIES[@]}"; do
        [[ $known == *"${pair%:*} "* ]] && continue
        # The loader also knows LD_LIBRARY_PATH, as environment modules set it.
        [ -z "$(LD_PRELOAD=${pair%:*} env true 2>&1)" ] || printf '%s ' "${pair#*:}"
    done
    command -v "${compiler%% *}" >/dev/null || printf 'gcc libc6-dev '
}

case "${1:-}" in
--find-python) find_python; exit ;;
--missing-system) missing_system; exit ;;
esac

wanted=$({ pwd -P; cat pyproject.toml requirements/dev.txt; } | sha256sum)
if [ "$(cat .venv/installed 2>/dev/null)" = "$wanted" ] && [ -x .venv/bin/python ]; then exit; fi

if [ "$(uname -sm)" != "Linux x86_64" ]; then
    fail "The pinned wheels are for Linux x86_64, and this is $(uname -sm)." \
        "docs/install.md says how to install beside an existing DOLFINx."
fi
missing=$(missing_system)
if [ -n "$missing" ]; then
    fail "gmsh and DOLFINx need system packages that are missing. On Debian or Ubuntu, run:" \
        "sudo apt-get install $missing"
fi

mkdir -p .venv
exec 9>.venv/installing
flock 9 2>/dev/null || true # one set-up at a time

if [ ! -e .venv/bin/activate ]; then # venv writes this last
    python=$(find_python)
    echo "Making .venv with $python"
    "$python" -m venv .venv
fi
.venv/bin/python -c "$NEW_ENOUGH" 2>/dev/null ||
    fail ".venv has no working Python 3.12 or later." "Remove it (rm -r .venv) and run make again."
.venv/bin/python -c 'import pip' 2>/dev/null || .venv/bin/python -m ensurepip >/dev/null

install() {
    .venv/bin/python -m pip install --disable-pip-version-check --no-deps "$@" >.venv/pip.log 2>&1 ||
        fail "pip failed. Its whole output is in .venv/pip.log, and ends:" "$(tail -n 15 .venv/pip.log)"
}
echo "Installing the pinned packages into .venv (a minute or two the first time)"
install --require-hashes -r requirements/dev.txt
# -I keeps the current folder off the path, so this finds the installed package alone.
if ! .venv/bin/python -I -c '
import importlib.metadata, importlib.util, os, pathlib, tomllib
project = tomllib.loads(pathlib.Path("pyproject.toml").read_text())["project"]
assert importlib.metadata.version("fevaldesign") == project["version"]
assert os.path.samefile(importlib.util.find_spec("fevaldesign").origin, "fevaldesign/__init__.py")
os.stat(".venv/bin/fevaldesign")' 2>/dev/null; then
    install --no-build-isolation --editable .
fi
# Python may be told not to keep compiled modules, and would then compile them at every start.
.venv/bin/python -m compileall -q fevaldesign >/dev/null || true
echo "$wanted" >.venv/installed
