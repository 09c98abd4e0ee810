#!/usr/bin/env bash
# Build the Dockerfile with buildah, convert it, and run the example with Apptainer as a cluster
# would: as an ordinary user, with no network, a read-only home and read-only input. The results
# must match those of the installed app.
#
#   scripts/check_container.sh NEW.sif
#
# Needs buildah, debootstrap, bosh, and what check_common.sh names. It needs no image registry: the
# base is bootstrapped from Debian, and the wheels are downloaded beforehand.
set -euo pipefail
repo=$(cd "$(dirname "$0")/.." && pwd)
sif=$(realpath "${1:?Name the SIF file to write.}")

if [ $# = 1 ]; then
    build=$(mktemp -d)
    trap 'rm -rf "$build"' EXIT
    chmod a+rx "$build"
    export BUILDAH_ISOLATION=chroot
    buildah=(buildah --root "$build/storage" --runroot "$build/run" --storage-driver vfs)

    # The mirror that apt already uses.
    # shellcheck disable=SC2016
    mirror=${DEBIAN_MIRROR:-$(apt-get indextargets --format '$(REPO_URI)' 'Codename: bookworm' | sed -n 1p)}
    debootstrap --variant=minbase --include=python3,python3-venv bookworm "$build/base" "$mirror" >/dev/null
    rm -f "$build"/base/var/cache/apt/archives/*.deb
    base=$("${buildah[@]}" from scratch)
    "${buildah[@]}" add --quiet "$base" "$build/base" /
    "${buildah[@]}" commit --quiet --rm "$base" base

    "${PYTHON:-python3.11}" -m pip wheel --quiet --wheel-dir "$build/wheels" -r "$repo/requirements.lock" hatchling
    printf '[global]\nno-index = true\nfind-links = /wheels\nquiet = 1\n' >"$build/pip.conf"
    unshare --net "${buildah[@]}" build --pull-never --tag bids-mixmod \
        --build-arg BASE_IMAGE=localhost/base --build-arg FETCH_UNDERLAYS=0 \
        --volume "$build/wheels:/wheels:ro" --volume "$build/pip.conf:/etc/pip.conf:ro" "$repo"
    "${buildah[@]}" push --quiet bids-mixmod "docker-archive:$build/image.tar:bids-mixmod:latest"
    # The rest of this script runs with no network.
    unshare --net --mount bash "$0" "$sif" "$build/image.tar"
    exit
fi

# shellcheck source=scripts/check_common.sh
. "$repo/scripts/check_common.sh"
enter_scratch_folder
as_user apptainer --silent build --disable-cache image.sif "docker-archive://$2"
cp image.sif "$sif"
choose_image "$work/image.sif"

as_user mkdir out scratch
in_image=(apptainer run --cleanenv --bind data:/data:ro --bind out:/out
    --bind scratch:/scratch --env TMPDIR=/scratch "$image" /data /out)
for command in participant group "group --test mean group --covariates age --permutations 20"; do
    read -ra words <<<"$command"
    as_user bids-mixmod data plain "${words[@]}"
    as_user "${in_image[@]}" "${words[@]}"
done
compare plain out
grep -q '<image' out/sub-01.html
test -z "$(ls -A scratch)"
as_user apptainer exec --cleanenv "$image" python -c 'from templateflow import api; assert api.templates()'

# Boutiques, with a word where a file could stand.
maps=$(echo data/sourcedata/*_networks.nii.gz)
sed '1a "container-image": {"type": "singularity", "image": "bids-mixmod"},' \
    "$repo/boutiques/bids-mixmod.json" >descriptor.json
as_user bosh exec launch --skip-data-collection --force-apptainer --no-pull --imagepath "$image" \
    descriptor.json '{"bids_dir": "data", "output_dir": "boutiques", "analysis_level": "participant",
    "participant_label": ["01"], "group_maps": "'"$maps"'", "guide": "group"}'
as_user bids-mixmod data guided participant --participant-label 01 --group-maps "$maps" --guide group
compare guided boutiques
echo "The container works."
