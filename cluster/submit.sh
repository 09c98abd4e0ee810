#!/usr/bin/env bash
# Submit the participants as a Slurm job array, then the group summary, and then any group tests.
#
#   cluster/submit.sh BIDS_DIR OUTPUT_DIR [bids-mixmod options] [--test NAME ... and its options]
#
# Each job gets the options that it can use. --fdr or --threshold after --test is for the tests alone.
#
# IMAGE          an Apptainer image to run, in place of the installed bids-mixmod
# PARTICIPANTS   a file with one label on each line (default: all sub-* folders that are found);
#                the group ICA and the tests then take only these participants too
# PER_TASK       participants in each array task (default: as few as fit into 1,000 tasks)
# CPUS MEM TIME  for each task (default: 1, 2G, 01:00:00)
# GROUP_CPUS GROUP_TIME  for the summary, and for the tests (default: as CPUS, and 04:00:00)
# GROUP_ICA      N or auto: first run a group ICA, and then dual regression on its maps
# SEED ICA_CPUS ICA_MEM ICA_TIME  for that job (default: 0, 4, 8G, 12:00:00)
# Slurm's own SBATCH_PARTITION and SBATCH_ACCOUNT apply too.

# Without -u, under which Bash before 4.4 refuses an empty array.
set -eo pipefail
if [ $# -lt 2 ] || [ ! -d "$1" ]; then
    echo "usage: $0 BIDS_DIR OUTPUT_DIR [bids-mixmod options]; BIDS_DIR must exist" >&2
    exit 2
fi

# Sort the options, each with its values, by the jobs that can use them.
shared=() testing=() making_maps=() guide=() seed=() threshold=() test_threshold=()
option='' given=' '
was_given() { [[ $given = *" $1 "* ]]; }
for word in "${@:3}"; do
    if [[ $word = -* ]]; then
        option=${word%%=*}
        given+="$option "
    fi
    case $option in
    --test | --covariates | --difference | --table | --permutations) testing+=("$word") ;;
    --ica | --confounds | --smooth | --high[-_]pass) making_maps+=("$word") ;;
    --guide) guide+=("$word") ;;
    --seed) seed+=("$word") ;;
    --fdr | --threshold)
        if was_given --test; then test_threshold+=("$word"); else threshold+=("$word"); fi
        ;;
    *) shared+=("$word") ;;
    esac
done
if [ ${#testing[@]} != 0 ] && ! was_given --test; then
    echo "${testing[0]%%=*} needs --test." >&2
    exit 2
fi
if [ ${#test_threshold[@]} = 0 ]; then
    test_threshold=("${threshold[@]}")
fi
for_ica=("${shared[@]}" "${threshold[@]}" "${making_maps[@]}" "${seed[@]}")
for_participants=("${shared[@]}" "${threshold[@]}" "${making_maps[@]}" "${guide[@]}")
for_summary=("${shared[@]}" "${threshold[@]}" "${guide[@]}")
for_tests=("${shared[@]}" "${test_threshold[@]}" "${testing[@]}")
if was_given --ica; then
    for_participants+=("${seed[@]}")
fi
if was_given --permutations; then
    for_tests+=("${seed[@]}")
fi

bids=$(realpath "$1")
mkdir -p "$2/logs"
out=$(realpath "$2")
list=$(mktemp "$out/logs/participants-XXXXXX.txt")
if [ -n "$PARTICIPANTS" ]; then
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

job=("$(realpath "$(dirname "$0")/job.sh")" "$list" "$per_task" "$bids" "$out")
# The jobs need the variables above, PATH and APPTAINER_BIND, also where SBATCH_EXPORT is NONE.
common=(--parsable --export=ALL --mem "${MEM:-2G}" --output "$out/logs/slurm-%x-%j.txt")
group_level=(--cpus-per-task "${GROUP_CPUS:-${CPUS:-1}}" --time "${GROUP_TIME:-04:00:00}")
after=()
if [ -n "$GROUP_ICA" ]; then
    ica=$(sbatch "${common[@]}" --job-name mixmod-ica --mem "${ICA_MEM:-8G}" \
        --cpus-per-task "${ICA_CPUS:-4}" --time "${ICA_TIME:-12:00:00}" \
        "${job[@]}" ica "${for_ica[@]}")
    after=(--dependency "afterok:${ica%%;*}" --kill-on-invalid-dep yes)
    echo "Submitted the group ICA as job $ica."
fi
array=$(sbatch "${common[@]}" "${after[@]}" --job-name mixmod \
    --array "0-$(((count - 1) / per_task))" \
    --cpus-per-task "${CPUS:-1}" --time "${TIME:-01:00:00}" \
    "${job[@]}" participant "${for_participants[@]}")
# afterany: the summary and the tests name the participants that are missing, so they run all the same.
summary=$(sbatch "${common[@]}" "${group_level[@]}" --job-name mixmod-group \
    --dependency "afterany:${array%%;*}" "${job[@]}" group "${for_summary[@]}")
echo "Submitted $count participants as job $array, and the group level as job $summary."
if was_given --test; then
    tests=$(sbatch "${common[@]}" "${group_level[@]}" --job-name mixmod-tests \
        --dependency "afterany:${summary%%;*}" "${job[@]}" tests "${for_tests[@]}")
    echo "Submitted the group tests as job $tests."
fi
