#!/usr/bin/env bash
# Build the Dockerfile with buildah, and run the example in it as a cluster would: as an unknown
# user, with no network, no home and read-only input. Needs root, buildah and debootstrap, and no
# registry: the base is bootstrapped from Debian, and the wheels are downloaded beforehand.
set -euo pipefail
repo=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
chmod a+rx "$work"
export BUILDAH_ISOLATION=chroot
buildah=(buildah --root "$work/storage" --runroot "$work/run" --storage-driver vfs)

# The mirror that apt already uses.
# shellcheck disable=SC2016
mirror=${DEBIAN_MIRROR:-$(apt-get indextargets --format '$(REPO_URI)' 'Codename: bookworm' | sed -n 1p)}
debootstrap --variant=minbase --include=python3,python3-venv bookworm "$work/base" "$mirror" >/dev/null
rm -f "$work"/base/var/cache/apt/archives/*.deb
base=$("${buildah[@]}" from scratch)
"${buildah[@]}" add --quiet "$base" "$work/base" /
"${buildah[@]}" commit --quiet --rm "$base" base

"${PYTHON:-python3.11}" -m pip wheel --quiet --wheel-dir "$work/wheels" -r "$repo/requirements.lock" hatchling
printf '[global]\nno-index = true\nfind-links = /wheels\n' >"$work/pip.conf"
unshare --net "${buildah[@]}" build --pull-never --tag bids-mixmod \
    --build-arg BASE_IMAGE=localhost/base --build-arg FETCH_UNDERLAYS=0 \
    --volume "$work/wheels:/wheels:ro" --volume "$work/pip.conf:/etc/pip.conf:ro" "$repo"
"${buildah[@]}" images

container=$("${buildah[@]}" from --pull-never localhost/bids-mixmod)
entrypoint=$("${buildah[@]}" inspect --format '{{index .OCIv1.Config.Entrypoint 0}}' "$container")
install -d -o 4242 "$work/data" "$work/out"
inside() {
    local mode=$1
    shift
    unshare --net "${buildah[@]}" run --user 4242:4242 --env HOME=/nonexistent \
        --volume "$work/data:/data:$mode" --volume "$work/out:/out" "$container" -- "$@"
}
inside rw bids-mixmod-example /data
inside ro "$entrypoint" /data /out participant
inside ro "$entrypoint" /data /out group
inside ro python -c 'from templateflow import api; print(len(api.templates()), "templates readable")'
test "$(find "$work/out" -name '*_dseg.nii.gz' -user 4242 | wc -l)" = 7
grep -q '<image' "$work/out/sub-01.html"
test -z "$(inside ro ls -A /tmp)"
echo "The container works."
