#!/usr/bin/env bash
# Start a one-node Slurm on the loopback device of a new network namespace, run the example as a
# job array and through Nipype's SLURM plugin, and compare both with a plain run.
# Needs root, bids-mixmod on PATH, and Debian's slurmctld, slurmd, slurm-client, munge and iproute2.
set -euo pipefail
if [ "${1:-}" != inside ]; then
    # The PID namespace ends every daemon when the script ends.
    exec unshare --net --uts --pid --fork --mount-proc --kill-child bash "$0" inside
fi
repo=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
hostname localhost
ip link set lo up
# Without a second address the resolver finds no network at all.
ip address add 127.0.0.2/8 dev lo

mkdir state spool
chmod 755 .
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
    for _ in $(seq 300); do
        "$@" && return
        sleep 1
    done
    echo "Timed out: $*" >&2
    tail -n 20 slurmctld.log slurmd.log >&2
    return 1
}
idle() { [ "$(sinfo --noheader --format %t)" = idle ]; }
drained() { [ -z "$(squeue --noheader)" ]; }
digest() { (cd "$1" && find sub-*/ \( -name '*.gz' -o -name '*.tsv' \) -exec sha256sum {} + | sort); }
wait_until idle

bids-mixmod-example data
bids-mixmod data plain participant --resolution 4

"$repo/cluster/submit.sh" data array --resolution 4 --verbose
wait_until drained
diff <(digest plain) <(digest array)
grep -q "16 fits of 3 participants" array/group.html
grep -q "up to 1 processes and 2048 MB" array/logs/slurm-mixmod-[0-9]*.txt

# With all of the node's memory, and through a stand-in for Apptainer that hides Slurm's variables.
mkdir bin
cat >bin/apptainer <<'STAND_IN'
#!/usr/bin/env bash
exec env -i PATH="$PATH" bids-mixmod "${@:8}"
STAND_IN
chmod +x bin/apptainer
PATH=$work/bin:$PATH IMAGE=none.sif MEM=0 "$repo/cluster/submit.sh" data image --resolution 4
wait_until drained
diff <(digest plain) <(digest image)
grep -q "16 fits of 3 participants" image/group.html

# The whole pipeline, and ICA of single runs.
cleaning=(--smooth 6 --confounds 'trans_*' --resolution 4)
bids-mixmod data paper group --ica auto "${cleaning[@]}"
bids-mixmod data paper participant --group-maps paper/group/*_components.nii.gz "${cleaning[@]}"
GROUP_ICA=auto ICA_CPUS=2 ICA_MEM=4G "$repo/cluster/submit.sh" data pipeline "${cleaning[@]}"
"$repo/cluster/submit.sh" data single --ica 4 "${cleaning[@]}"
wait_until drained
diff <(digest paper) <(digest pipeline)
grep -q "12 fits of 3 participants" pipeline/group.html
grep -q "12 fits of 3 participants" single/group.html

env -u LOGNAME bids-mixmod data plugin participant --resolution 4 --use-plugin "$repo/cluster/slurm.yml"
diff <(digest plain) <(digest plugin)
wait_until drained
test "$(grep -vc JobState=COMPLETED jobs.txt)" = 0
echo "Slurm ran $(wc -l <jobs.txt) jobs. The arrays and the plugin match the plain run."
