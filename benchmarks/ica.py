"""ICA beside FastICA, Picard, CanICA and MELODIC. Name parts to run only those. Needs GNU time.

It takes about 25 minutes. The real runs are four of one participant in a visual task, each with 204
volumes of 2 s and 33,990 voxels. They get 5 mm smoothing, a 100 s high-pass and 30 components.
Between runs and between seeds, the score is the mean |r| of matched components. The task score is a
run's best |r| with the other runs' summed z maps. FastICA and Picard's Infomax get our principal
components, CanICA prepares the runs itself, and MELODIC's maps were made beforehand.

ABIDE's eight group maps, at 4 mm, are planted at about a fifth of the SD of simulated noise, in 100
volumes for each participant (ica_data.py). Our `auto` chooses the number of components, and the
peers are told the true number. The commands whose cost is measured make no reports.
"""

from common import FIGURES, group_maps, print_table, real_data, span  # isort: split

import json
import shutil
import sys
import tempfile
import time
import warnings
from contextlib import chdir
from itertools import combinations
from pathlib import Path

import nibabel as nib
import numpy as np
from matplotlib import pyplot
from nilearn import plotting
from nilearn.decomposition import CanICA
from nilearn.image import index_img
from picard import picard
from scipy import signal
from sklearn.decomposition import fastica

from bids_mixmod.analysis.cleaning import CleanRun
from bids_mixmod.analysis.decomposition import read_run
from bids_mixmod.ica.fitting import separate
from bids_mixmod.ica.restarts import TOLERANCE, fastica_start
from bids_mixmod.ica.unmixing import unmix
from bids_mixmod.ica.whitening import whiten_run
from bids_mixmod.images.formats import open_dense
from bids_mixmod.settings import Settings

from app_cost import APP, NAME, QUIET, run
from ica_data import PLANTED, long_run, planted_run
from studies import correlations, matched

SEEDS, RUNS, COUNT, TR = range(4), (1, 2, 3, 4), 30, 2.0
NATIVE = "--resolution", "native"


def inside(image, voxels):
    return image.get_fdata().reshape(-1, image.shape[3], order="F")[voxels].T


def retest(number, smooth=5, high_pass=100):
    folder = real_data() / "retest"
    files = folder / f"run-{number}_bold.nii.gz", folder / "mask.nii.gz"
    return CleanRun(files[0], Settings(smooth=smooth, high_pass=high_pass), files[1], None, TR)


def _one_start(white, seed):
    return unmix(white.maps, fastica_start(white.maps, seed), TOLERANCE).matrix @ white.maps


def _fastica(white, seed):
    return fastica(white.maps.T.astype(float), whiten=False, max_iter=1000, random_state=seed)[2].T


def _infomax(white, seed):
    plain = {"whiten": False, "ortho": False, "extended": False}
    return picard(white.maps.astype(float), random_state=seed, **plain)[2]


#: All get our principal components, so that only the solvers differ.
SOLVERS = {
    "**bids-mixmod**": lambda white, seed: separate(white, seed).maps,
    "The same, from one start": _one_start,
    "FastICA": _fastica,
    "Picard's Infomax": _infomax,
}


def canica(images, mask, voxels, count, seed, **cleaning):
    model = CanICA(mask=mask, n_components=count, threshold=None, random_state=seed, **cleaning)
    return inside(model.fit(images).components_img_, voxels)


def real_runs():
    runs = [retest(number) for number in RUNS]
    folder, voxels = real_data() / "retest", runs[0].voxels
    whites = [whiten_run(read_run(one), one.nuisance, COUNT) for one in runs]
    z = inside(nib.load(folder / "fwhm-6_zstat.nii.gz"), voxels)
    maps, times = {}, {}
    for seed in SEEDS:
        for one, white in zip(runs, whites, strict=True):
            for name, solve in SOLVERS.items():
                start = time.process_time()
                maps.setdefault(name, {}).setdefault(seed, []).append(solve(white, seed))
                times.setdefault(name, []).append(time.process_time() - start)
            cleaning = {"smoothing_fwhm": 5, "high_pass": 0.01, "t_r": TR}
            found = canica(
                [one.image.path], folder / "mask.nii.gz", voxels, COUNT, seed, **cleaning
            )
            maps.setdefault("nilearn's CanICA", {}).setdefault(seed, []).append(found)
    stored = (nib.load(folder / f"run-{number}_melodic_IC.nii.gz") for number in RUNS)
    maps["FSL MELODIC"] = {0: [inside(image, voxels) for image in stored]}

    def row(name, by_seed):
        between, task = [], []
        for own in by_seed.values():
            between.append(np.mean([matched(*pair) for pair in combinations(own, 2)]))
            others = (z.sum(axis=0) - z)[:, None]
            task.append(np.mean([correlations(*p).max() for p in zip(own, others, strict=True)]))
        pairs = (zip(*pair, strict=True) for pair in combinations(by_seed.values(), 2))
        seeds = [matched(*two).mean() for pair in pairs for two in pair]
        cost = np.mean(times.get(name, np.nan))
        ratio = cost / np.mean(times["Picard's Infomax"])
        agreement = f"{np.mean(seeds):.3f} (lowest {min(seeds):.2f})" if seeds else ""
        timing = f"{ratio:.2f}× ({cost:.1f} s)" if name in times else ""
        return name, span(between), span(task), agreement, timing

    header = "Method", "Between runs", "With the task map", "Between seeds", "Solver's time"
    print_table(header, [row(*item) for item in maps.items()])


def orders():
    band = signal.butter(5, [0.01, 0.1], "band", fs=1 / TR, output="sos")

    def chosen(number, smooth, high_pass, has_band):
        one = retest(number, smooth, high_pass)
        rows = signal.sosfiltfilt(band, read_run(one), axis=0) if has_band else read_run(one)
        return len(whiten_run(rows.astype(np.float32), one.nuisance, "auto").maps)

    filters = {"None": (None, False), "100 s high-pass": (100, False)}
    filters["0.01 to 0.1 Hz band-pass"] = None, True
    rows = [
        (name, *(span([chosen(n, smooth, *how) for n in RUNS], 0) for smooth in (0, 5, 8)))
        for name, how in filters.items()
    ]
    print_table(("Filter", "Unsmoothed", "5 mm", "8 mm"), rows)


def _save(root, number, image):
    path = Path(root, f"sub-{number}", "func", f"sub-{number}_{NAME.format('desc-preproc_bold')}")
    path.parent.mkdir(parents=True)
    image.to_filename(path)
    return path


def _group(root, count, *options):
    """Return the components of the command, and their sidecar."""
    run(APP, root, "out", "group", "--ica", str(count), "--overwrite", *options)
    (path,) = Path("out/group").glob("*_components.json")
    return nib.load(path.with_suffix(".nii.gz")), json.loads(path.read_text())


def planted():
    image = group_maps().slicer[::2, ::2, ::2]
    mask = image.get_fdata().all(axis=-1)
    voxels, mask_image = np.flatnonzero(mask.ravel("F")), nib.Nifti1Image(mask * 1.0, image.affine)
    truth, rows = inside(image, voxels), []
    for participants, *noise in PLANTED:
        rng = np.random.default_rng(0)
        paths = [_save("data", n, planted_run(image, rng, *noise)) for n in range(participants)]
        ours, sidecar = _group("data", "auto", *NATIVE, *QUIET)
        runs = [CleanRun(path, Settings()) for path in paths]
        data = np.vstack([(own := read_run(one)) - own.mean(axis=0) for one in runs])
        white = whiten_run(data, np.empty((len(data), 0)), len(truth))
        found = [inside(ours, voxels), _fastica(white, 0), _infomax(white, 0)]
        found.append(canica(paths, mask_image, voxels, len(truth), 0, smoothing_fwhm=None))
        sizes = (span(matched(truth, maps)) for maps in found)
        rows.append((*noise, participants, sidecar["NumberOfComponents"], *sizes))
        for folder in ("data", "out"):
            shutil.rmtree(folder)
    header = "Noise FWHM", "Autocorrelation", "Participants", "`auto`"
    print_table((*header, "bids-mixmod", "FastICA", "Infomax", "CanICA"), rows)


def overlapping():
    """Plant HCP's group maps, which overlap more than ABIDE's, in one run of white noise."""
    maps = np.array(list(open_dense(real_data() / "cifti/melodic_oIC_d9.dscalar.nii")))
    maps, rng = maps / maps.std(axis=1, keepdims=True), np.random.default_rng(0)
    data = 0.25 * rng.normal(size=(300, len(maps))) @ maps + rng.normal(size=(300, maps.shape[1]))
    white = whiten_run(data.astype(np.float32), np.empty((len(data), 0)), len(maps))
    sizes = {name: matched(maps, solve(white, 0)) for name, solve in SOLVERS.items()}
    rows = [(name, span(own, 2), np.sum(own < 0.9)) for name, own in sizes.items()]
    print_table(("HCP's maps", "r", "Under 0.9"), rows)


def rest():
    mask = real_data() / "templates/tpl-MNI152NLin6Asym_res-02_desc-brain_mask.nii.gz"
    for number, path in enumerate(sorted(real_data().glob("rest/*_bold.nii.gz"))):
        bold = _save("rest", number, nib.load(path))
        shutil.copy(mask, str(bold).replace("preproc_bold", "brain_mask"))
    for count in ("auto", 20):
        sidecar = _group("rest", count, *QUIET)[1]
        stable = sum(value >= 0.8 for value in sidecar["Stability"])
        print(f"Rest, --ica {count}: {stable} of {sidecar['NumberOfComponents']} are stable\n")
    (maps,) = map(nib.load, Path("out/group").glob("*thresholded_statmap.nii.gz"))
    figure, axes = pyplot.subplots(4, 3, figsize=(12, 6))
    for index, axis in enumerate(axes.flat):
        style = {"colorbar": False, "annotate": False, "draw_cross": False, "symmetric_cbar": True}
        plotting.plot_stat_map(index_img(maps, index), axes=axis, title=f"{index + 1}", **style)
    figure.savefig(FIGURES / "ica.png", dpi=80, bbox_inches="tight")
    shutil.rmtree("out")


def memory():
    def cost(root, level, count):
        elapsed, peak = run(APP, root, "out", level, "--ica", count, *QUIET)
        shutil.rmtree("out")
        return f"{peak:,.0f} MB", f"{elapsed:.0f} s"

    long_run(Path("long"), 1, 1200, 2)
    rows = [
        (f"1,200 volumes at 2 mm, `--ica {count}`", *cost("long", "participant", count))
        for count in ("30", "100")
    ]
    for size in (5, 50):
        long_run(Path(f"group{size}"), size, 200, 3)
        rows.append((f"{size} runs of 200 volumes at 3 mm", *cost(f"group{size}", "group", "30")))
    print_table(("Data", "Peak memory", "Time"), rows)


PARTS = {part.__name__: part for part in (real_runs, orders, planted, overlapping, rest, memory)}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        for part in sys.argv[1:] or PARTS:
            PARTS[part]()
