#!/usr/bin/env bash
# Run a command beside a throw-away Slurm of one node: slurm/private-cluster.sh COMMAND...
# Needs root and Debian's slurm-wlm, munge and iproute2. The daemons live in namespaces of their
# own, with no network but loopback, and end when the command does.
set -euo pipefail
export PATH=$PATH:/usr/sbin:/sbin

if [ $$ -ne 1 ]; then
    for tool in slurmctld slurmd sbatch munged ip; do
        if ! command -v $tool >/dev/null; then
            echo "error: $tool is missing. Run: sudo apt-get install slurm-wlm munge iproute2" >&2
            exit 1
        fi
    done
    exec unshare --net --uts --pid --fork --kill-child --mount-proc bash "$0" "$@"
fi

ip link set lo up
ip address add 127.0.0.2/8 dev lo # without a second address, the resolver denies having IPv4
hostname localhost

state=$(mktemp -d)
trap 'rm -rf "$state"' EXIT
chmod 755 "$state"
(umask 077 && head -c 128 /dev/urandom >"$state/key")
munged --key-file="$state/key" --socket="$state/munge" --pid-file="$state/munge.pid" \
    --seed-file="$state/seed" --log-file="$state/munge.log"

export SLURM_CONF=$state/slurm.conf
cat >"$SLURM_CONF" <<END
ClusterName=trial
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$state/munge,cred_expire=10
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
SlurmctldLogFile=$state/slurmctld.log
SlurmdLogFile=$state/slurmd.log
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=2,batch_sched_delay=0
SlurmdParameters=config_overrides
ReturnToService=2
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4
PartitionName=trial Nodes=localhost Default=YES
END
mkdir "$state/controller" "$state/node"
slurmctld
slurmd
for _ in $(seq 30); do
    if [ "$(sinfo -h -o %t 2>/dev/null)" = idle ]; then
        "$@"
        exit
    fi
    sleep 1
done
tail "$state"/*.log >&2
echo "error: Slurm did not start." >&2
exit 1
