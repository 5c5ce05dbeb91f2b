#!/usr/bin/env bash
# Run tests, and both river demos, on one of conda-forge's builds of DOLFINx.
# Usage: try-conda.sh VERSION [PYTEST ARGUMENTS]
set -euo pipefail
cd "$(dirname "$0")/.."

version=$1
shift
tool=$(command -v micromamba || command -v mamba) || {
    echo "This needs micromamba or mamba. docs/install.md says how to get one." >&2
    exit 1
}
prefix=$PWD/.venv-conda/$version
if [ ! -e "$prefix/installed" ]; then
    mkdir -p .venv-conda
    sed "s/fenics-dolfinx.*/fenics-dolfinx=$version/" environment.yml >"$prefix.yml"
    # A test must see dolfinx_mpc refused. It has no build for 0.10 that fits.
    [ "$version" = 0.10 ] || echo "  - dolfinx_mpc" >>"$prefix.yml"
    "$tool" create --yes --prefix "$prefix" --file "$prefix.yml"
    "$prefix/bin/pip" install --quiet --editable . h5py hypothesis meshio mpmath pytest pytest-xdist vtk
    touch "$prefix/installed"
fi

within() { "$tool" run --prefix "$prefix" "$@"; }
within fevaldesign doctor
for name in between_docks far_bank; do
    within mpirun -n 2 fevaldesign design "demos/river/$name.toml" --fresh --out "$prefix/results/$name"
done
within python -m pytest "$@"
