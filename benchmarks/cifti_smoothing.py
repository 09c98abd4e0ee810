"""Smoothing of CIFTI files, against Connectome Workbench. Needs wb_command.

The peer is `wb_command -cifti-smoothing -fwhm`, on HCP's 32k midthickness meshes. The FWHM that is
reached is judged by the correlation of neighbours in smoothed white noise.
"""

from common import print_table, real_data  # isort: split

import subprocess
import tempfile
from pathlib import Path

import numpy as np

from bids_mixmod.analysis.adjacency import parts_of
from bids_mixmod.images.formats import open_dense
from bids_mixmod.images.maps import MapLabel
from bids_mixmod.images.mesh_choice import smoothing_meshes
from bids_mixmod.images.smoothing import Smoother


def by_workbench(like, maps, fwhm, meshes, folder):
    """Return (maps, greyordinates) values as `wb_command -cifti-smoothing` smooths them."""
    raw, smoothed = folder / "raw.dscalar.nii", folder / "smoothed.dscalar.nii"
    with like.writer_for_new_maps(raw, [MapLabel("map")] * len(maps)) as append:
        for values in maps:
            append(values)
    surfaces = "-left-surface", meshes["CORTEX_LEFT"], "-right-surface", meshes["CORTEX_RIGHT"]
    command = "-cifti-smoothing", raw, str(fwhm), str(fwhm), "COLUMN", smoothed, "-fwhm"
    subprocess.run(["wb_command", *command, *surfaces], check=True, capture_output=True)
    return np.array(list(open_dense(smoothed)))


def fwhm_of(noise, part):
    """Return the FWHM of the Gaussian that would make neighbours in white noise this alike."""
    values = noise[:, part.places]
    members = np.arange(values.shape[1])
    first, second = part.touching(members)
    squares = np.square(part.positions(first) - part.positions(second)).sum(axis=1)
    units = values / np.linalg.norm(values, axis=0)
    correlation = np.mean(np.sum(units[:, first] * units[:, second], axis=0))
    return np.sqrt(-2 * np.log(2) * squares.mean() / np.log(correlation))


def compare(path, fwhm, folder, mesh_files=(), n_noise=50):
    """Yield for each hemisphere, and then the subcortex, how the two smoothings compare.

    That is the lowest r over the maps in `path`, the r on white noise, and the FWHM that we and
    Workbench leave in that noise.
    """
    like = open_dense(path)
    meshes = smoothing_meshes(like, mesh_files)
    noise = np.random.default_rng(0).standard_normal((n_noise, like.size), np.float32)
    maps = np.vstack([*like, noise])
    ours = Smoother(like, np.arange(like.size), fwhm, mesh_files)(maps)
    theirs = by_workbench(like, maps, fwhm, meshes, folder)
    for part in parts_of(like, meshes)[0]:
        pairs = zip(ours[:, part.places], theirs[:, part.places], strict=True)
        r = [np.corrcoef(*pair)[0, 1] for pair in pairs]
        widths = (fwhm_of(smoothed[like.count :], part) for smoothed in (ours, theirs))
        yield min(r[: like.count]), np.mean(r[like.count :]), *widths


def main():
    path, rows = real_data() / "cifti/melodic_oIC_d9.dscalar.nii", []
    with tempfile.TemporaryDirectory() as folder:
        for fwhm in (2, 4, 6, 10, 20):
            left, right, subcortex = np.array(list(compare(path, fwhm, Path(folder))))
            cortex = [min(left[0], right[0]), *(left + right)[1:] / 2]
            for where, own in (("Cortex", cortex), ("Subcortex", subcortex)):
                rows.append([where, fwhm, *map("{:.4f}".format, own[:2])])
                rows[-1] += map("{:.2f}".format, own[2:])
    header = ["Where", "FWHM", "r, HCP maps", "r, noise", "FWHM reached", "By Workbench"]
    print_table(header, sorted(rows))


if __name__ == "__main__":
    main()
