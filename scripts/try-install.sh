#!/usr/bin/env bash
# Install into new environments as a user would, with whatever versions pip chooses: from a wheel,
# from a git URL (the last commit), and without the pde extra. Each then runs design and predict
# outside the checkout, and verify where it has the extra. Needs the package index.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
unset PYTHONPATH
export FEVALDESIGN_CACHE=$work/cache
"$root/.venv/bin/python" -m pip wheel --quiet --no-deps --no-build-isolation "$root"
wheel=$(echo "$work"/*.whl)

# try NAME REQUIREMENT EXAMPLE
try() {
    mkdir "$work/$1"
    cd "$work/$1"
    cp "$root"/demos/spring/{spring.py,spring.toml,readings.csv} .
    "$root/.venv/bin/python" -m venv env
    env/bin/pip install "$2" >log 2>&1 && env/bin/fevaldesign doctor >log 2>&1 &&
        env/bin/fevaldesign example "$3" >log 2>&1 &&
        env/bin/fevaldesign design "$3.toml" --out out >log 2>&1 && test -s out/report.html &&
        env/bin/fevaldesign predict spring.toml readings.csv --out answer >log 2>&1 &&
        grep -F 'Verdict: inadequate' log ||
        { tail -n 30 log; return 1; }
    if [ "$3" = river ]; then
        printf '\n[model_error]\nrefinements = 1\n' >>river.toml
        env/bin/fevaldesign verify river.toml --out verified >log 2>&1 &&
            grep -F 'On a converged mesh' log || { tail -n 30 log; return 1; }
    fi
    echo "ok: design of the $3 and predict of the spring, installed from $2"
}

try wheel "${wheel}[pde]" river
try git "fevaldesign[pde] @ git+file://localhost$root" river
try plain "$wheel" projectile
env/bin/fevaldesign example river >/dev/null
status=0
env/bin/fevaldesign design river.toml 2>log || status=$?
[ $status = 2 ]
grep -F 'fevaldesign[pde]' log
