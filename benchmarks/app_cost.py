"""Time, memory and disk of the commands. Name parts to run only those. Needs GNU time.

The two sides of a ratio take turns, and times include start-up.

Dual regression is timed against a bare nibabel read on a float32 run of 620 MB, and on an int16 run
of 110 MB with a zero background, which has the higher ratio. On the manual's machine, a third to a
half of that read went to getting memory, start-up took about 2 s, and each map's z and fit 0.3 s.

What tables of clusters add is the median of 21 pairs of commands, both of which spend 0.1 s loading
SciPy's graph routines. The tables of z maps cost most, for the guarantee and for the peaks from
before resampling. A page of one map bears all of a page's fixed cost, which includes about 100 kB
for the viewer and its anatomy.
"""

from common import MODELS, group_maps, medians, print_table, real_data, seconds  # isort: split

import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import chdir
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np

from bids_mixmod.images.formats import open_dense
from bids_mixmod.images.maps import MapLabel
from bids_mixmod.images.nifti import write_volumes
from bids_mixmod.images.templates import template_grid

import resting

APP = str(Path(sys.executable).with_name("bids-mixmod"))
NAME = "task-rest_space-MNI152NLin6Asym_{}.nii.gz"
CIFTI_RUN = "sub-0_task-rest_space-fsLR_den-91k_bold.dtseries.nii"
QUIET = "--no-reports", "--nprocs", "1"
PLAIN_SCRIPT = """
import sys, nibabel as nib, numpy as np
image = nib.load(sys.argv[1])
data = image.get_fdata(dtype=np.float32)
outputs = data.clip(0, 1), (-data).clip(0, 1), data * (abs(data) > 3)
for k, array in enumerate([*outputs, (data != 0).astype(np.uint8) + (data > 3)]):
    nib.Nifti1Image(array, image.affine).to_filename(f"plain{k}.nii.gz")
"""
READ_SCRIPT = "import sys, nibabel; nibabel.load(sys.argv[1]).get_fdata(dtype='float32')"
NILEARN_SCRIPT = """
import sys, numpy as np
from nilearn.maskers import NiftiMasker
from scipy import stats
bold, mask, networks = sys.argv[1:]
masker = NiftiMasker(mask, smoothing_fwhm=6, high_pass=0.01, t_r=2, clean_args={"filter": "cosine"})
data, maps = masker.fit_transform(bold), NiftiMasker(mask).fit_transform(networks)
courses = data @ np.linalg.pinv(maps - maps.mean(axis=1, keepdims=True))
design = np.c_[stats.zscore(courses), np.ones(len(data))].astype("float32")
weights, dof = np.linalg.pinv(design) @ data, len(data) - design.shape[1]
variances = ((data - design @ weights) ** 2).sum(axis=0) / dof
t = weights / np.sqrt(np.outer(np.diag(np.linalg.inv(design.T @ design)), variances))
z = np.sign(t) * stats.norm.isf(stats.t.sf(abs(t), dof))
for name, values in (("weights", weights), ("z", z)):
    masker.inverse_transform(values[:-1].astype("float32")).to_filename(f"{name}.nii.gz")
"""
#: The app with its tables left empty.
NO_TABLES = """
import gc, sys
gc.set_threshold(100_000)
from bids_mixmod.analysis import cluster_table
from bids_mixmod.cli.app import main
cluster_table.anatomical_meshes = lambda *arguments: {}
cluster_table.parts_of = lambda *arguments: ([], [])
sys.exit(main())
"""


def run(*command):
    """Run a command, and return its seconds and its peak memory in MB."""
    subprocess.run(["time", "-f", "%e %M", "-o", "cost", *command], check=True, capture_output=True)
    elapsed, kilobytes = map(float, Path("cost").read_text().split())
    return elapsed, kilobytes / 1024


def app(data, *options):
    shutil.rmtree("out", ignore_errors=True)
    return run(APP, data, "out", "participant", *options)


def dataset(name, image, subjects=1, kind="desc-melodic_components"):
    """Write one image, linked under each subject."""
    image.to_filename(f"{name}.nii.gz")
    for number in range(subjects):
        folder = Path(name, f"sub-{number}", "func")
        folder.mkdir(parents=True)
        os.link(f"{name}.nii.gz", folder / f"sub-{number}_{NAME.format(kind)}")
    return name


def megabytes(pattern):
    return sum(path.stat().st_size for path in Path("out").glob(pattern)) / 1e6


def speed():
    maps = group_maps(32)
    one, eight, ten = (dataset(f"files{n}", maps, n) for n in (1, 8, 10))
    plain = partial(run, sys.executable, "-c", PLAIN_SCRIPT, "files1.nii.gz")
    script, single, start = medians(
        [plain, partial(app, one, *QUIET), partial(run, APP, "--help")], 5
    )
    yield (
        "One file, against a plain nibabel script",
        f"{single / script:.2f}× ({single:.1f} s, {script:.1f} s)",
    )
    yield "`--help`", f"{start:.2f} s"
    two = partial(app, eight, "--no-reports", "--nprocs", "2")
    many, serial, parallel = medians(
        [partial(app, ten, *QUIET), partial(app, eight, *QUIET), two], 3
    )
    yield "Ten files, against one", f"{many / single:.1f}×"
    yield "Eight files, `--nprocs 2` against 1", f"{serial / parallel:.2f}× faster"


def memory():
    for count in (10, 100):
        data = dataset(f"maps{count}", group_maps(count))
        _, peak = app(data, "--resolution", "1", "--nprocs", "1")
        yield f"Peak memory at 1 mm, with the report, {count} components", f"{peak:.0f} MB"


def discovery():
    small = group_maps(1).slicer[::4, ::4, ::4]
    sets = [dataset(f"people{n}", small, n) for n in (1, 1000)]
    for folder in Path(sets[1]).glob("*/func"):
        for run_number in range(19):
            (folder / f"{folder.parent.name}_run-{run_number}_{NAME.format('bold')}").touch()
    alone, crowd = medians([partial(app, s, *QUIET, "--participant-label", "0") for s in sets], 5)
    yield "One participant of 1,000 (20 files each), less one alone", f"{crowd - alone:.2f} s"


def real_sets():
    """Yield a description, a dataset and its options. Noisy maps have the most clusters."""
    yield "32 group maps at 2 mm", dataset("smooth", group_maps(32)), ()
    speech = nib.load(real_data() / "task/speech_zstat.nii.gz")
    kind = "contrast-c_stat-z_statmap"
    yield "21 z maps of participants, at 2 mm", dataset("speech", speech, kind=kind), ()
    noisy = nib.concat_images(sorted(real_data().glob("retest/*_melodic_IC.nii.gz")), axis=3)
    native = "--resolution", "native"
    yield "120 single-run components at 3 mm", dataset("noisy", noisy), native
    yield "One group map at 2 mm", dataset("single", group_maps(1)), ()
    Path("cifti/sub-0/func").mkdir(parents=True)
    name = "cifti/sub-0/func/sub-0_task-rest_space-fsLR_den-91k_components.dscalar.nii"
    shutil.copy(real_data() / "cifti/melodic_oIC_d9.dscalar.nii", name)
    yield "9 CIFTI maps", "cifti", ()


def tables():
    def bare(data, *options):
        shutil.rmtree("out", ignore_errors=True)
        return run(sys.executable, "-c", NO_TABLES, data, "out", "participant", *options)

    for what, data, options in real_sets():
        # The median of pairs, since the machine's speed drifts by more than the tables cost.
        pairs = [[seconds(f, data, *QUIET, *options) for f in (bare, app)] for _ in range(21)]
        ratio = np.median([listed / without for without, listed in pairs])
        count = len(next(Path("out").rglob("*_clusters.tsv")).read_text().splitlines()) - 1
        yield f"Tables of {what} ({count:,} clusters)", f"{ratio - 1:+.0%}"


def reports():
    sets = list(real_sets())
    sets += [
        ("The 32, with four models", sets[0][1], ("--model", *MODELS)),
        ("The 32, at 1 mm", sets[0][1], ("--resolution", "1")),
    ]
    for what, data, options in sets:
        app(data, *QUIET, *options)
        again = partial(run, APP, data, "out", "participant")
        start, whole = medians(
            [partial(again, *QUIET, *options), partial(paged, again, options)], 3
        )
        count = Path("out/sub-0.html").read_text().count("<article")
        cost = f"{(whole - start) / count:.3f} s, {1000 * megabytes('*.html') / count:.0f} kB"
        yield f"Page, for each component: {what}", cost


def paged(again, options):
    Path("out/sub-0.html").unlink(missing_ok=True)
    again("--nprocs", "1", *options)


def group():
    small, large = group_maps(1).slicer[::2, ::2, ::2], group_maps(32)
    for what, image, kind, size, counts in (
        ("one 4 mm map", small, "contrast-c_stat-z_statmap", "4", (20, 2000)),
        ("32 maps at 2 mm", large, "desc-dualreg_components", "2", (20, 100)),
    ):
        for count in counts:
            data = dataset(f"group{size}-{count}", image, count, kind)
            app(data, "--no-reports", "--resolution", size)
            level = partial(run, APP, data, "out", "group", "--nprocs")
            one, two = medians([partial(level, n) for n in "12"], 3)
            cost = f"{one:.1f} s and {level('1')[1]:.0f} MB on one process; {one / two:.2f} times"
            yield f"Group level, {count} participants with {what}", f"{cost} as fast on two"


def guide():
    """Time both commands on real runs, whose maps follow their guides."""
    retest, rest = real_data() / "retest", real_data() / "rest/sub-007_bold.nii.gz"
    resting.as_image(resting.group_maps()).to_filename("parcels.nii")
    group_maps(8).to_filename("networks.nii.gz")
    kind, native = "desc-preproc_bold", ("--resolution", "native")
    for what, data, maps, options in (
        ("48 runs of 1,000 parcels", resting.write_dataset(Path("parcels")), "parcels.nii", ()),
        (
            "a run with 30 maps at 3 mm",
            dataset("retest", nib.load(retest / "run-1_bold.nii.gz"), kind=kind),
            retest / "run-4_melodic_IC.nii.gz",
            native,
        ),
        ("a run with 8 maps", dataset("rest", nib.load(rest), kind=kind), "networks.nii.gz", ()),
    ):
        options += ("--space", "parcels") if maps == "parcels.nii" else ()
        plain = partial(app, data, *QUIET, "--group-maps", maps, *options)
        without, guided = medians([plain, partial(plain, "--guide", "group")], 3)
        yield f"Dual regression and fit of {what}", f"{guided / without:.1f}× ({without:.1f} s)"
    maps = group_maps(32)
    maps.to_filename("guides.nii.gz")
    values, rng = maps.get_fdata(dtype=np.float32), np.random.default_rng(0)
    noisy = (values + 2 * rng.standard_normal(values.shape, np.float32)) * (values != 0)
    plain = partial(app, dataset("noisy", nib.Nifti1Image(noisy, maps.affine)), *QUIET)
    without, guided = medians([plain, partial(plain, "--guide", "guides.nii.gz")], 3)
    yield "Fit of 32 maps at 2 mm", f"{guided / without:.1f}× ({without:.1f} s)"


def regression_speed():
    grid, rng = template_grid("MNI152NLin6Asym", 2), np.random.default_rng(0)
    maps = group_maps(8).get_fdata(dtype=np.float32)[::-1]
    nib.Nifti1Image(maps, grid.affine).to_filename("networks.nii.gz")
    brain, bold = maps[..., :1] != 0, rng.standard_normal((200, *grid.shape[::-1]), np.float32).T
    bold *= 100
    bold += np.where(brain, 10_000, 300) + maps @ rng.normal(0, 20, (8, 200)).astype(np.float32)
    mask = nib.Nifti1Image(brain[..., 0].astype(np.uint8), grid.affine)
    options = *QUIET, "--group-maps", "networks.nii.gz", "--smooth", "6", "--high-pass", "100"
    for what, values in {"float32": bold, "masked-int16": (bold * brain).astype(np.int16)}.items():
        data = dataset(what, nib.Nifti1Image(values, grid.affine), kind="desc-preproc_bold")
        mask.to_filename(inside := f"{data}/sub-0/func/sub-0_{NAME.format('desc-brain_mask')}")
        Path(data, "task-rest_bold.json").write_text('{"RepetitionTime": 2}')
        files = f"{data}.nii.gz", inside, "networks.nii.gz"
        scripts = [
            partial(run, sys.executable, "-c", s, *files) for s in (READ_SCRIPT, NILEARN_SCRIPT)
        ]
        read, script, ours = medians([*scripts, partial(app, data, *options)], 3)
        yield (
            f"Dual regression and fit of 200 volumes, {what}",
            f"{ours:.1f} s: {ours / read:.2f}× a nibabel read, {ours / script:.2f}× nilearn",
        )


def regression():
    image, grid = group_maps(8), template_grid("MNI152NLin6Asym", 2)
    image.to_filename("networks.nii.gz")
    maps = image.get_fdata(dtype=np.float32)[::-1].reshape(-1, 8, order="F")
    rng = np.random.default_rng(0)
    path = Path("runs/sub-0/func", f"sub-0_{NAME.format('desc-preproc_bold')}")
    path.parent.mkdir(parents=True)
    with write_volumes(path, grid, 1200, np.float32) as append:
        for _ in range(1200):
            noise = 1000 + 9 * rng.standard_normal(grid.size, np.float32)
            append((maps @ rng.standard_normal(8, np.float32) + noise) * (maps[:, 0] != 0))
    blocks = np.ravel_multi_index(np.indices(grid.shape) // 11, (9, 10, 9)) + 1
    atlas = (blocks * (image.get_fdata()[::-1, ..., 0] != 0)).astype(np.int16)
    nib.Nifti1Image(atlas, grid.affine).to_filename("blocks_dseg.nii.gz")
    nib.Nifti1Image(
        rng.normal(size=(*grid.shape, 100)).astype("f4") * (atlas > 0)[..., None], grid.affine
    ).to_filename("many.nii")
    path.with_name("sub-0_task-rest_bold.json").write_text('{"RepetitionTime": 0.72}')

    cifti = real_data() / "cifti/melodic_oIC_d9.dscalar.nii"
    dense = open_dense(cifti)
    data = rng.standard_normal((1200, 9), np.float32) @ np.array(list(dense)) * 9 + 1000
    with dense.writer_for_new_maps(path.with_name(CIFTI_RUN), [MapLabel()] * 1200) as append:
        for values in data:
            append(values + 9 * rng.standard_normal(dense.size, np.float32))
    cleaned = "--high-pass", "100", "--smooth", "6"
    for what, options in {
        "8 maps": ("networks.nii.gz",),
        "8 maps, 6 mm and 100 s": ("networks.nii.gz", *cleaned),
        "100 maps, 6 mm and 100 s": ("many.nii", *cleaned),
        f"an atlas of {len(np.unique(atlas)) - 1} labels, 6 mm and 100 s": (
            "blocks_dseg.nii.gz",
            *cleaned,
        ),
        "9 CIFTI maps, 100 s": (cifti, *cleaned[:2]),
        "9 CIFTI maps, 6 mm and 100 s": (cifti, *cleaned),
    }.items():
        elapsed, peak = app("runs", *QUIET, "--mem-mb", "600", "--group-maps", *options)
        yield f"Dual regression and fit of 1,200 volumes: {what}", f"{elapsed:.0f} s, {peak:.0f} MB"


def sizing():
    data = dataset("sized", group_maps(32))
    for resolution in "4321":
        elapsed, peak = app(data, "--resolution", resolution, "--nprocs", "1")
        cost = f"{elapsed:.1f} s, {peak:.0f} MB of memory, {megabytes('**/sub-*.*'):.1f} MB on disk"
        yield f"One 32-component file at {resolution} mm, with its report", cost


def main():
    parts = (speed, memory, discovery, tables, reports, group)
    parts += (guide, regression_speed, regression, sizing)
    os.environ["BIDS_MIXMOD_TEST_DATA"] = str(real_data().absolute())
    for part in (p for p in parts if p.__name__ in sys.argv[1:] or not sys.argv[1:]):
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            print_table([part.__name__, "Result"], list(part()))


if __name__ == "__main__":
    main()
