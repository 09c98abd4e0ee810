#!/usr/bin/env bash
# Submit the participants as a Slurm job array, and the group level to run after it.
#
#   cluster/submit.sh BIDS_DIR OUTPUT_DIR [bids-mixmod options]
#
# IMAGE          an Apptainer image to run, in place of the installed bids-mixmod
# PARTICIPANTS   a file with one label on each line (default: all sub-* folders that are found)
# PER_TASK       participants in each array task (default: as few as fit into 1,000 tasks)
# CPUS MEM TIME  for each task (default: 1, 2G, 01:00:00)
# GROUP_CPUS GROUP_TIME  for the group level (default: as CPUS, and 04:00:00)
# GROUP_ICA      N or auto: first run a group ICA, and then dual regression on its maps
# SEED ICA_CPUS ICA_MEM ICA_TIME  for that job (default: 0, 4, 8G, 12:00:00)
# Slurm's own SBATCH_PARTITION and SBATCH_ACCOUNT apply too.
set -euo pipefail
if [ $# -lt 2 ] || [ ! -d "$1" ]; then
    echo "usage: $0 BIDS_DIR OUTPUT_DIR [bids-mixmod options]; BIDS_DIR must exist" >&2
    exit 2
fi
job=$(realpath "$(dirname "$0")/job.sh")
bids=$(realpath "$1")
mkdir -p "$2/logs"
out=$(realpath "$2")
shift 2

list=$(mktemp "$out/logs/participants-XXXXXX.txt")
if [ -n "${PARTICIPANTS:-}" ]; then
    sed $'1s/^\xef\xbb\xbf//' "$PARTICIPANTS" | tr -d '\r '
else
    find -L "$bids" -maxdepth 4 -path "$out" -prune -o -name '.?*' ! -path "$bids" -prune \
        -o -name sourcedata -prune -o -type d -name 'sub-*' -prune -printf '%f\n'
fi | sed -e 's/^sub-//' -e 's/_.*//' -e '/^$/d' | sort -u >"$list"
count=$(wc -l <"$list")
if [ "$count" = 0 ]; then
    echo "No participants found in $bids. Name them in a file, and set PARTICIPANTS to it." >&2
    exit 2
fi
per_task=${PER_TASK:-$(((count + 999) / 1000))}

common=(--parsable --mem "${MEM:-2G}" --output "$out/logs/slurm-%x-%j.txt")
after=()
if [ -n "${GROUP_ICA:-}" ]; then
    ica=$(sbatch "${common[@]}" --job-name mixmod-ica --mem "${ICA_MEM:-8G}" \
        --cpus-per-task "${ICA_CPUS:-4}" --time "${ICA_TIME:-12:00:00}" \
        "$job" "$list" "$per_task" "$bids" "$out" ica "$@")
    after=(--dependency "afterok:${ica%%;*}" --kill-on-invalid-dep yes)
    echo "Submitted the group ICA as job $ica."
fi
array=$(sbatch "${common[@]}" ${after[@]+"${after[@]}"} --job-name mixmod \
    --array "0-$(((count - 1) / per_task))" \
    --cpus-per-task "${CPUS:-1}" --time "${TIME:-01:00:00}" \
    "$job" "$list" "$per_task" "$bids" "$out" participant "$@")
# With --ica, the group level would run an ICA of its own in place of summing up.
options=()
while [ $# -gt 0 ]; do
    case $1 in
    --ica | --seed | --smooth | --high[-_]pass) shift ;;
    --ica=* | --seed=* | --smooth=* | --high[-_]pass=* | --confounds=*) ;;
    --confounds) while [ $# -gt 1 ] && [[ $2 != -* ]]; do shift; done ;;
    *) options+=("$1") ;;
    esac
    shift || true
done
# afterany: the group page lists the participants that failed, so it should run all the same.
group=$(sbatch "${common[@]}" --job-name mixmod-group --dependency "afterany:${array%%;*}" \
    --cpus-per-task "${GROUP_CPUS:-${CPUS:-1}}" --time "${GROUP_TIME:-04:00:00}" \
    "$job" "$list" "$per_task" "$bids" "$out" group ${options[@]+"${options[@]}"})
echo "Submitted $count participants as job $array, and the group level as job $group."
