"""What scrubbed volumes, lost edges and partial coverage do to ICA, on real runs.

It takes four to eight minutes. Twenty volumes of each task run are damaged, and ten components are
taken at 5 mm. CanICA ignores the damage and often fails to converge, so the manual's ranges for it
cover two machines.

In the resting study, some runs lack 15% of the 1,000 parcels, at the top, bottom, front or back. We
keep all parcels. Keeping only those that every run has leaves 85% where all such runs lack the top,
and 46% where they lack one of the four ends.
"""

from common import print_table, real_data, span  # isort: split

import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from nilearn.decomposition import CanICA
from scipy.ndimage import shift

from bids_mixmod.analysis.cleaning import CleanRun
from bids_mixmod.interfaces import ICA
from bids_mixmod.settings import Settings

import resting
from studies import matched

RETEST = real_data() / "retest"
MASK = nib.load(RETEST / "mask.nii.gz")
BRAIN, COUNT = MASK.get_fdata() > 0, 10
#: Three bursts of volumes, as censoring for motion leaves them.
BURSTS = np.r_[30:36, 90:98, 150:156]


def ours(data, folder):
    nib.Nifti1Image(data, MASK.affine).to_filename(path := folder / "bold.nii")
    node = ICA(in_file=path, mask_file=MASK.get_filename(), n_components=COUNT, smooth=5)
    return nib.load(node.run(cwd=folder).outputs.maps_file).get_fdata()[BRAIN].T


def canica(data, _folder):
    model = CanICA(mask=MASK, n_components=COUNT, smoothing_fwhm=5, threshold=None, random_state=0)
    return model.fit(nib.Nifti1Image(data, MASK.affine)).components_


def with_blank_volumes(method, data, folder):
    """Return how well the maps of a scrubbed run match those with these volumes cut out."""
    blanked = data.copy()
    blanked[..., BURSTS] = 0
    return matched(method(blanked, folder), method(np.delete(data, BURSTS, axis=-1), folder)).mean()


def with_lost_edge(method, data, folder):
    """Move the top 2.5 slices out of view at times, as realignment leaves them.

    Returns the largest share of a map's sum of squares that lies in the top three slices.
    """
    top, moved = np.flatnonzero(BRAIN.any(axis=(0, 1)))[-1], data.copy()
    in_view = shift(1.0 * (np.arange(data.shape[2]) <= top), -2.5, order=1, mode="nearest")
    moved[..., BURSTS] *= in_view[:, None]
    squares = np.square(method(moved, folder))
    return np.max(squares @ (np.argwhere(BRAIN)[:, 2] > top - 3) / squares.sum(axis=1))


def single_runs(folder):
    runs = [nib.load(path).get_fdata(dtype="f4") for path in sorted(RETEST.glob("*_bold.nii.gz"))]
    for test in (with_blank_volumes, with_lost_edge):
        cells = (span([test(method, run, folder) for run in runs], 2) for method in (ours, canica))
        yield test.__name__.replace("_", " "), *cells


def group(folder, holes):
    """Return the group ICA of the resting study, in which each run lacks its parcels in `holes`."""
    paths = sorted(resting.write_dataset(folder / "data").rglob("*_bold.nii.gz"))
    for path, hole in zip(paths, holes, strict=True):
        data = resting.as_maps(nib.load(path)) * ~hole
        path.unlink()
        resting.as_image(data).to_filename(path)
    resting.app(folder / "data", folder / "out", "group", "--ica", resting.N_NETWORKS)
    return resting.as_maps(nib.load(next(folder.glob("out/group/*_components.nii.gz"))))


def partial_coverage(folder):
    places = np.genfromtxt(real_data() / "rest_retest/centroids.tsv", skip_header=1)[:, -3:]
    # The top, the bottom, the front and the back: 15% of the parcels each.
    ends = [
        own > np.quantile(own, 0.85) for axis in (2, 1) for own in places[:, axis] * [[1], [-1]]
    ]
    truth, n_runs = resting.group_maps(), 2 * len(resting.EVERYONE)
    cases = {"6 lack the top": (6, 1), "12 lack the top": (12, 1), "20 lack the top": (20, 1)}
    cases |= {"24 lack one of four ends": (24, 4)}
    for name, (count, kinds) in cases.items():
        holes = np.zeros((n_runs, resting.N_PARCELS), bool)
        for k, run in enumerate(np.random.default_rng(0).permutation(n_runs)[:count]):
            holes[run] = ends[k % kinds]
        cells = []
        # The usual remedy is to keep only what all runs have.
        for way, own in enumerate([holes, [holes.any(axis=0)] * n_runs]):
            maps = group(folder / f"{count}-{way}", own)
            r = matched(truth, maps)
            cells += [f"{maps.any(axis=0).mean():.0%}", f"{r.mean():.2f} ({r.min():.2f})"]
        yield name, *cells


def undamaged():
    for name in ("retest", "rest", "rest_retest"):
        runs = [CleanRun(path, Settings()) for path in real_data().glob(f"{name}/*_bold.nii.gz")]
        shares = [100 * run.gaps.get("VoxelsOutOfView", 0) / run.voxels.size for run in runs]
        blank = sum("BlankVolumes" in run.gaps for run in runs)
        yield name, len(runs), blank, f"{span(shares, 2)}%"


if __name__ == "__main__":
    print_table(("Undamaged", "Runs", "With blank volumes", "Voxels left out"), list(undamaged()))
    with tempfile.TemporaryDirectory() as name:
        header = "Of 48 runs", "Parcels kept", "r", "Kept by intersection", "r"
        print_table(header, list(partial_coverage(Path(name))))
        print_table(("Damage", "bids-mixmod", "CanICA"), list(single_runs(Path(name))))
