#!/usr/bin/env bash
# Run doctor and the demos in the image: all as the image's own user, then the river as an unknown
# user with a read-only home, as Apptainer would. STUDIES narrows the list (paths under demos/).
set -euo pipefail
cd "$(dirname "$0")/.."
source docker/engine.sh

scratch=$(mktemp -d)
mkdir -m 777 "$scratch/work"
mkdir -m 555 "$scratch/home"
chmod 755 "$scratch"
mounts=(--volume "$scratch/work:/work" --volume "$scratch/home:/read-only:ro")

# inside USER COMMAND...
if [ "$ENGINE" = buildah ]; then
    container=$(buildah from --pull-never "$IMAGE")
    trap 'buildah rm "$container" >/dev/null' EXIT
    inside() { buildah run "${mounts[@]}" ${1:+--user "$1"} "$container" -- "${@:2}" </dev/null; }
else
    inside() { "$ENGINE" run --rm "${mounts[@]}" ${1:+--user "$1"} "$IMAGE" "${@:2}"; }
fi

# design USER STUDY OUT [WORDS BEFORE MPIRUN...]
design() {
    local start=$SECONDS
    inside "$1" "${@:4}" mpirun -n 2 fevaldesign design "/opt/fevaldesign/demos/$2" --out "$3" \
        >"$scratch/log" 2>&1 || { cat "$scratch/log"; return 1; }
    test -s "$scratch/work/$3/design.json" -a -s "$scratch/work/$3/report.html"
    echo "ok: $2 as user ${1:-engineer} ${*:4} ($((SECONDS - start)) s)"
}

[ "$(inside "" id -u)" != 0 ]
inside "" fevaldesign doctor
for study in ${STUDIES:-$(cd demos && grep -l '^\[lab\]' ./*/*.toml | cut -c3-)}; do
    design "" "$study" "own/${study%.toml}"
done
design 54321:54321 river/between_docks.toml read-only-home env HOME=/read-only
design 54322:54322 river/far_bank.toml no-home env -u HOME
echo "The results are in $scratch/work"
