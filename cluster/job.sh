#!/usr/bin/env bash
# One Slurm job of submit.sh:
#
#   job.sh LIST PER_TASK BIDS_DIR OUTPUT_DIR {ica,participant,group,tests} [options]
set -euo pipefail
list=$1 per_task=$2 bids=$3 out=$4 stage=$5
shift 5

app=(bids-mixmod)
if [ -n "${IMAGE:-}" ]; then
    app=(apptainer run --cleanenv --bind "$bids:$bids:ro" --bind "$out" "$IMAGE")
    # --cleanenv hides Slurm's variables from the app.
    set -- "$@" --nprocs "${SLURM_CPUS_PER_TASK:-1}"
    # --mem=0 grants all of the node's memory, and leaves these at 0 or unset.
    memory=${SLURM_MEM_PER_NODE:-$((${SLURM_MEM_PER_CPU:-0} * ${SLURM_CPUS_PER_TASK:-1}))}
    if [ "$memory" -gt 0 ]; then
        set -- "$@" --mem-mb "$memory"
    fi
fi

level=group
if [ "$stage" = participant ]; then
    level=participant
    mapfile -t -s "$((SLURM_ARRAY_TASK_ID * per_task))" -n "$per_task" labels <"$list"
    set -- "$@" "${labels[@]/#/--participant-label=}"
elif [ "$stage" != group ] && [ -n "${PARTICIPANTS:-}" ]; then
    mapfile -t labels <"$list"
    set -- "$@" "${labels[@]/#/--participant-label=}"
fi

# With GROUP_ICA, the first job notes here which maps it has made.
noted=${list%.txt}-maps.txt
if [ "$stage" = ica ]; then
    # A run that is left out makes the app exit with 1, and the others go on without it.
    "${app[@]}" "$bids" "$out" group --ica "$GROUP_ICA" --seed "${SEED:-0}" "$@" |
        tee "$noted.all" || true
    sed -n 's/^Group maps: \(.*\) (.*)$/\1/p' "$noted.all" >"$noted"
    rm "$noted.all"
fi
if [ -n "${GROUP_ICA:-}" ]; then
    if [ ! -s "$noted" ]; then
        echo "The group ICA gave no maps. See its log." >&2
        exit 1
    fi
    if [ "$stage" = ica ]; then
        exit 0
    fi
    mapfile -t maps <"$noted"
    # Of several, the folder gives each run those of its space.
    set -- "$@" --group-maps "$([ ${#maps[@]} = 1 ] && echo "${maps[0]}" || echo "$out/group")"
fi
exec "${app[@]}" "$bids" "$out" "$level" "$@"
