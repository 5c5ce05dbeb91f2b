#!/usr/bin/env bash
# Try the batch scripts on a throw-away Slurm: jobs that pass their time limit must be requeued,
# and end with the design of an unbroken run. It takes about seven minutes.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
if [ "${1:-}" != --inside ]; then exec bash "$root/slurm/private-cluster.sh" bash "$0" --inside; fi

export PATH=$root/.venv/bin:$PATH OMP_NUM_THREADS=1
work=$(mktemp -d)
cd "$work"
echo "Working in $work"
export FEVALDESIGN_CACHE=$work/cache

cat >decay.py <<'END'
import os
import time

import numpy as np

import fevaldesign as fd


def final(dose, span, rate):
    """Slow, but for an unbroken run, until the job has been requeued twice."""
    if "SLURM_JOB_ID" in os.environ and int(os.environ.get("SLURM_RESTART_COUNT", 0)) < 2:
        time.sleep(0.3)
    return dose * np.exp(-span * rate)


def level(dose, span, rate, t):
    return dose * np.exp(-t * span * rate)


model = fd.FunctionModel({"final": final, "level": level})
END
for dose in 10 20; do
    cat >"dose$dose.toml" <<END
model = "decay.py:model"
qoi = "final"
[parameters]
rate = { distribution = "normal", mean = 0.1, sd = 0.01 }
[prediction]
dose = $dose
span = 24
[lab]
dose = [1, 5]
span = [1, 20]
[observables.level]
t = [0, 1]
END
    fevaldesign design "dose$dose.toml" --out "unbroken$dose" >/dev/null 2>&1
done

finish() {
    for _ in $(seq 600); do
        [ -n "$(squeue -h)" ] || return 0
        sleep 1
    done
    echo "error: the jobs did not end" >&2
    return 1
}

# same_design LOG RESULT UNBROKEN
same_design() {
    grep -q "start 3" "$1" || { cat "$1"; return 1; }
    python - "$2" "$3" <<'END'
import json, sys
resumed, unbroken = (json.load(open(f"{folder}/design.json")) for folder in sys.argv[1:])
assert all(resumed[key] == unbroken[key] for key in ("validation", "sensors"))
print(f"ok: {sys.argv[1]} was requeued at least twice, and equals the unbroken run")
END
}

limit=(--quiet --time=1 --signal=B:USR1@25)
job=("$root/slurm/job.sbatch" design)
sbatch "${limit[@]}" -o mpirun.log "${job[@]}" dose10.toml --out by-mpirun --fresh
LAUNCHER="srun --mpi=pmi2" sbatch "${limit[@]}" -o srun.log "${job[@]}" dose20.toml --out by-srun
finish
same_design mpirun.log by-mpirun unbroken10
same_design srun.log by-srun unbroken20

sbatch "${limit[@]}" -o array%a.log --array=1-2 "$root/slurm/array.sbatch" design dose{10,20}.toml
finish
same_design array1.log results/1-dose10 unbroken10
same_design array2.log results/2-dose20 unbroken20

# A job whose warning never comes, beside one that is cancelled and one with bad input.
sbatch "${limit[@]}" --signal=B:CONT@1 -o unwarned.log "${job[@]}" dose10.toml --out unwarned
cancelled=$(sbatch --parsable -o cancelled.log "${job[@]}" dose10.toml --out cancelled)
sbatch --quiet -o bad.log "${job[@]}" absent.toml
sleep 15
scancel "$cancelled"
finish
same_design unwarned.log unwarned unbroken10
for log in cancelled.log bad.log; do
    [ "$(grep -c ", start " $log)" = 1 ]
    echo "ok: the job behind $log was not requeued"
done
[ -n "${KEEP:-}" ] || rm -r "$work"
