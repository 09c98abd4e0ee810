# shellcheck shell=bash
# What check_container.sh and check_slurm.sh share. Both need root, and on PATH apptainer and a
# bids-mixmod that every user can run, installed from this checkout with requirements.lock.

# Go to a scratch folder with the example in data/. Call this in a mount namespace of its own.
enter_scratch_folder() {
    work=$(mktemp -d)
    trap 'umount "$work/home"; rm -rf "$work"' EXIT
    cd "$work" || exit
    mkdir home tmp
    chown 65534 . tmp
    chmod 755 .
    mount -t tmpfs -o ro tmpfs home
    as_user bids-mixmod-example data
}

# Run a command, after any NAME=VALUE, as an ordinary user whose home is read-only.
as_user() {
    setpriv --reuid 65534 --regid 65534 --clear-groups env -i PATH="$PATH" HOME="$work/home" \
        APPTAINER_HOME="$work/home" APPTAINER_TMPDIR="$work/tmp" SLURM_CONF="${SLURM_CONF:-}" "$@"
}

# Set `image` to a SIF file, or to a folder with its content where the user cannot mount one.
choose_image() {
    image=$1
    if ! as_user test -w /dev/fuse; then
        echo "Ordinary users cannot open /dev/fuse, so the image runs from an unpacked folder."
        image=$work/unpacked
        as_user apptainer --silent build --sandbox "$image" "$1"
    fi
}

# Print the checksum of each image and table in an output folder, and the name of each page.
digest() (
    cd "$1" || exit
    find . \( -name '*.gz' -o -name '*.tsv' \) -exec sha256sum {} + -o -name '*.html' -print | sort
)

# Fail unless the first output folder has results, and the second has the same ones.
compare() {
    test -n "$(find "$1" -name '*_dseg.nii.gz')"
    diff <(digest "$1") <(digest "$2")
    echo "$2 matches $1 in all $(digest "$1" | wc -l) files."
}
