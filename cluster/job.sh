#!/usr/bin/env bash
# One Slurm job of submit.sh: job.sh LIST PER_TASK BIDS_DIR OUTPUT_DIR LEVEL [options]
set -euo pipefail
list=$1 per_task=$2
shift 2

app=(bids-mixmod)
if [ -n "${IMAGE:-}" ]; then
    app=(apptainer run --cleanenv --bind "$1:$1:ro" --bind "$2" "$IMAGE")
    # --cleanenv hides Slurm's variables from the app.
    set -- "$@" --nprocs "${SLURM_CPUS_PER_TASK:-1}"
    # --mem=0 grants all of the node's memory, and leaves these at 0 or unset.
    memory=${SLURM_MEM_PER_NODE:-$((${SLURM_MEM_PER_CPU:-0} * ${SLURM_CPUS_PER_TASK:-1}))}
    if [ "$memory" -gt 0 ]; then
        set -- "$@" --mem-mb "$memory"
    fi
fi
# With GROUP_ICA, the first job notes here which maps it has made.
noted=${list%.txt}-maps.txt
if [ "$3" = ica ]; then
    if [ -n "${PARTICIPANTS:-}" ]; then
        mapfile -t labels <"$list"
        set -- "$@" "${labels[@]/#/--participant-label=}"
    fi
    # A guide is for the participants' maps, and not for the group's own.
    options=() previous=
    for word in "${@:4}"; do
        [[ $previous = --guide || ${word%%=*} = --guide ]] || options+=("$word")
        previous=$word
    done
    # A run that is left out makes the app exit with 1, and the others go on without it.
    "${app[@]}" "$1" "$2" group --ica "$GROUP_ICA" --seed "${SEED:-0}" ${options[@]+"${options[@]}"} |
        tee "$noted.all" || true
    sed -n 's/^Group maps: \(.*\) (.*)$/\1/p' "$noted.all" >"$noted"
    rm "$noted.all"
fi
if [ -n "${GROUP_ICA:-}" ]; then
    if [ ! -s "$noted" ]; then
        echo "The group ICA gave no maps. See its log." >&2
        exit 1
    fi
    if [ "$3" = ica ]; then
        exit 0
    fi
    mapfile -t maps <"$noted"
    # Of several, the folder gives each run those of its space.
    set -- "$@" --group-maps "$([ ${#maps[@]} = 1 ] && echo "${maps[0]}" || echo "$2/group")"
fi
if [ "$3" = participant ]; then
    first=$((SLURM_ARRAY_TASK_ID * per_task + 1))
    while IFS= read -r label; do
        set -- "$@" "--participant-label=$label"
    done < <(sed -n "$first,$((first + per_task - 1))p" "$list")
fi
exec "${app[@]}" "$@"
