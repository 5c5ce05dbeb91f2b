#!/usr/bin/env bash
# Run doctor and the demos in the image: all as the image's own user, then the river as an unknown
# user with a read-only home, as Apptainer would. STUDIES and SCRIPTS narrow the lists (paths under
# demos/), and RANKS (2) is for the studies.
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

DEMOS=/opt/fevaldesign/demos

# reports USER COMMAND...: the command must succeed, and write a report.
reports() {
    local start=$SECONDS
    touch "$scratch/start"
    inside "$@" >"$scratch/log" 2>&1 || { cat "$scratch/log"; return 1; }
    test -n "$(find "$scratch/work" -name report.html -newer "$scratch/start")"
    echo "ok: as ${1:-engineer}, in $((SECONDS - start)) s: ${*:2}"
}

# design USER STUDY OUT [WORDS BEFORE MPIRUN...]
design() {
    local command=design
    if grep -q model_error "demos/$2"; then command=design-prediction; fi
    reports "$1" "${@:4}" mpirun -n "${RANKS:-2}" fevaldesign $command "$DEMOS/$2" --out "$3"
}

[ "$(inside "" id -u)" != 0 ]
inside "" fevaldesign doctor
for study in ${STUDIES-$(cd demos && grep -lE '^(\[lab\]|lab\b)' -- */*.toml)}; do
    design "" "$study" "own/${study%.toml}"
done
for script in ${SCRIPTS-$(cd demos && grep -l 'fd\.save(' -- */*.py)}; do
    reports "" python "$DEMOS/$script"
done
reports "" fevaldesign verify "$DEMOS/modal/modal.toml" --out verified
reports "" fevaldesign predict "$DEMOS/spring/spring.toml" "$DEMOS/spring/readings.csv" --out spring
design 54321:54321 river/between_docks.toml read-only-home env HOME=/read-only
design 54322:54322 river/far_bank.toml no-home env -u HOME
echo "The results are in $scratch/work"
