#!/usr/bin/env bash
# Start a one-node Slurm on the loopback device of a new network namespace, with SBATCH_EXPORT=NONE.
# Run the example through submit.sh, with and without an image, and through Nipype's SLURM plugin.
# The results must match those of the same commands without Slurm.
#
#   scripts/check_slurm.sh IMAGE.sif
#
# check_container.sh writes the image. Every user must be able to read it, and this checkout.
# Needs Debian's slurmctld, slurmd, slurm-client, munge and iproute2, and what check_common.sh names.
set -euo pipefail
repo=$(cd "$(dirname "$0")/.." && pwd)
sif=$(realpath -e "${1:?Name the SIF file to run.}")
if [ $# = 1 ]; then
    # The PID namespace ends every daemon when the script ends.
    exec unshare --net --uts --pid --fork --mount-proc --kill-child bash "$0" "$sif" inside
fi
# shellcheck source=scripts/check_common.sh
. "$repo/scripts/check_common.sh"
enter_scratch_folder
choose_image "$sif"
hostname localhost
ip link set lo up
# Without a second address the resolver finds no network at all.
ip address add 127.0.0.2/8 dev lo

mkdir state spool
head -c 1024 /dev/urandom >munge.key
chmod 600 munge.key
munged --force --key-file "$work/munge.key" --socket "$work/munge.socket" \
    --pid-file "$work/munge.pid" --log-file "$work/munge.log" --seed-file "$work/munge.seed"
export SLURM_CONF=$work/slurm.conf
cat >"$SLURM_CONF" <<CONF
ClusterName=check
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$work/munge.socket
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
SlurmctldLogFile=$work/slurmctld.log
SlurmdLogFile=$work/slurmd.log
JobCompType=jobcomp/filetxt
JobCompLoc=$work/jobs.txt
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=all Nodes=localhost Default=YES State=UP
CONF
slurmctld
slurmd

wait_until() {
    for _ in $(seq 900); do
        "$@" && return
        sleep 1
    done
    echo "Timed out: $*" >&2
    tail -n 20 slurmctld.log slurmd.log >&2
    return 1
}
idle() { [ "$(sinfo --noheader --format %t)" = idle ]; }
drained() { [ -z "$(squeue --noheader)" ]; }
wait_until idle

# Run a command after any NAME=VALUE, wait for its jobs, and fail if any job has failed.
submit=$repo/cluster/submit.sh
on_slurm() {
    as_user SBATCH_EXPORT=NONE "$@"
    wait_until drained
    if grep -v JobState=COMPLETED jobs.txt; then
        tail -n 5 ./*/logs/slurm-*
        return 1
    fi
}
# With an image, the installed app must not run.
mkdir refusing
ln -s /bin/false refusing/bids-mixmod
with_image=(IMAGE="$image" PATH="$work/refusing:$PATH" PER_TASK=6)

# A task study: by the plugin, by the installed app, and by the image with all of the node's memory.
tests=(--test mean group --covariates age --fdr 0.025)
as_user bids-mixmod data task participant --resolution 4
on_slurm bids-mixmod data plugin participant --resolution 4 --use-plugin "$repo/cluster/slurm.yml"
compare task plugin
as_user bids-mixmod data task group --resolution 4
as_user bids-mixmod data task group --resolution 4 "${tests[@]}"
on_slurm "$submit" data task-array --resolution 4 --verbose "${tests[@]}"
compare task task-array
grep -q "up to 1 processes and 2048 MB" task-array/logs/slurm-mixmod-[0-9]*.txt
on_slurm "${with_image[@]}" MEM=0 "$submit" data task-image --resolution 4 "${tests[@]}"
compare task task-image

# A resting study, from the group ICA to corrected p values.
cleaning=(--smooth 6 --confounds 'trans_*')
tests=(--test group --covariates age --fdr 0.0125 --permutations 20)
as_user bids-mixmod data rest group --resolution 4 --ica 4 "${cleaning[@]}"
as_user bids-mixmod data rest participant --resolution 4 --group-maps rest/group --guide group "${cleaning[@]}"
as_user bids-mixmod data rest group --resolution 4 --group-maps rest/group --guide group
as_user bids-mixmod data rest group --resolution 4 "${tests[@]}"
on_slurm "${with_image[@]}" GROUP_ICA=4 ICA_CPUS=2 ICA_MEM=4G \
    "$submit" data rest-image --resolution 4 --guide group "${cleaning[@]}" "${tests[@]}"
compare rest rest-image

# ICA of single runs.
as_user bids-mixmod data single participant --resolution 4 --ica 4 "${cleaning[@]}"
as_user bids-mixmod data single group --resolution 4
on_slurm PER_TASK=6 "$submit" data single-array --resolution 4 --ica 4 "${cleaning[@]}"
compare single single-array
echo "Slurm ran $(wc -l <jobs.txt) jobs, and all results match."
