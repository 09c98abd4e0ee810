"""The parts of spatial.py that go through files: other kinds of map, resolution and cost."""

from common import group_maps, medians, print_table, real_data, seconds  # isort: split

from functools import partial
from itertools import combinations
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.processing import resample_from_to
from nilearn.datasets import load_sample_motor_activation_image

from bids_mixmod import fit_mixture, fit_spatial
from bids_mixmod.analysis.cleaning import CleanRun
from bids_mixmod.analysis.dual_regression import dual_regression
from bids_mixmod.analysis.group_maps import GroupMaps
from bids_mixmod.analysis.metrics import flags_of, read_metrics
from bids_mixmod.analysis.neighbourhoods import Neighbourhoods
from bids_mixmod.analysis.segment_files import segment_file
from bids_mixmod.images.formats import open_image, open_maps
from bids_mixmod.images.map_statistic import DUAL_REGRESSION, MapStatistic
from bids_mixmod.images.mesh_choice import meshes_for
from bids_mixmod.settings import Settings

import app_cost
import methods
import studies
from studies import SNR, dice, false_share, in_noise

#: With this statistic, --fdr gives the mixture's own discoveries, as in the other benchmarks.
MIXTURE_ALONE = MapStatistic("z", is_of_one_participant=True)


def segmented(path, stat, spatial, meshes=(), fdr=None):
    """Return the (maps, voxels) labels and the metrics of one file."""
    settings = Settings(fdr=fdr, spatial=spatial, meshes=tuple(meshes))
    files = segment_file(path, None, settings, [stat] * open_maps(path).count, Path())
    return np.array(list(open_image(files["labels"]))), read_metrics(files["metrics"])


def components(args):
    """Dual regression of the unsmoothed retest runs, and of the short resting runs."""
    retest = real_data() / "retest"
    maps, mask = retest / "run-1_melodic_IC.nii.gz", retest / "mask.nii.gz"
    task = sum(one.volume() for one in studies.read("retest/fwhm-6_zstat"))
    network = np.argmax([np.vdot(one.volume(), task) for one in studies.read(str(maps))])
    group_maps().to_filename("group.nii")
    brain = real_data() / "templates/tpl-MNI152NLin6Asym_res-02_desc-brain_mask.nii.gz"
    runs = [(retest / f"run-{k}_bold.nii.gz", maps, mask) for k in (2, 3, 4)]
    runs += [(bold, Path("group.nii"), brain) for bold in sorted(real_data().glob("rest/*.nii.gz"))]
    fits = [[], []]
    for bold, group, inside in runs:
        z = dual_regression(CleanRun(bold, Settings(), inside), GroupMaps(group), Path())["maps"]
        for own, spatial in zip(fits, (True, False), strict=True):
            own.append(segmented(z, DUAL_REGRESSION, spatial))
    rows = [
        ["Retest: Dice of the task network"],
        ["Retest: mean Dice of all 30"],
        ["Rest: nearly empty"],
    ]
    for own in fits:
        pairs = combinations([labels == 2 for labels, _ in own[:3]], 2)
        scores = np.array([list(map(dice, *pair)) for pair in pairs])
        empty = ["nearly_empty" in flags_of(r) for _, table in own[3:] for r in table]
        cells = (
            f"{scores[:, network].mean():.2f}",
            f"{scores.mean():.2f}",
            f"{sum(empty)} of {len(empty)}",
        )
        rows = [[*start, cell] for start, cell in zip(rows, cells, strict=True)]
    print_table(["Dual regression", "spatial", "plain"], rows)


def surfaces(args):
    """HCP's nine networks, planted in noise on their own greyordinates."""
    dense = open_maps(real_data() / "cifti/melodic_oIC_d9.dscalar.nii")
    meshes, rng = sorted(real_data().glob("surfaces/*.gii")), np.random.default_rng(args.seed)
    order, parts = Neighbourhoods(dense, meshes_for(dense, meshes)).of(np.ones(dense.size, bool))
    truths, rows = [values > np.quantile(values, 0.95) for values in dense], []
    for kind in ("white", "smooth"):
        with dense.writer(path := Path("planted.dscalar.nii"), np.float32) as append:
            for truth in truths:
                noise, pieces = np.empty(dense.size), []
                for part in parts:
                    white = rng.standard_normal((50, part.coverage.shape[1]), np.float32)
                    smooth = np.array([part.sums(draw)[0] for draw in white])
                    pieces.append(white[0] if kind == "white" else smooth[0] / smooth.std(axis=0))
                noise[order] = np.concatenate(pieces)
                append(SNR * truth + noise)
        rows += [[f"{kind}: Dice"], [f"{kind}: FDR"]]
        for spatial in (True, False):
            marked, found = (
                segmented(path, MIXTURE_ALONE, spatial, meshes, q)[0] for q in (None, methods.Q)
            )
            rows[-2].append(f"{np.mean(list(map(dice, marked == 2, truths))):.3f}")
            rows[-1].append(
                f"{np.mean(list(map(false_share, 1 * (found == 2) - (found == 3), truths))):.3f}"
            )
    print_table([f"CIFTI at SNR {SNR}", "spatial", "plain"], rows)


def resolutions(args):
    """Through the app. The finer posterior of each pair is moved to the coarser one's grid."""
    motor = nib.load(load_sample_motor_activation_image())
    run = studies.read("retest/fwhm-0_zstat")[1]
    # This run only pretends to be in MNI space.
    centred = nib.affines.from_matvec(np.diag([3.0, 3, 3]), [-95, -110, -40])
    network = resample_from_to(studies.networks(1)[0].image(), motor, order=0).get_fdata()
    brain = motor.get_fdata() != 0
    noise = np.random.default_rng(args.seed).normal(size=brain.shape)
    planted = nib.Nifti1Image((SNR * network + noise) * brain, motor.affine)
    rows = []
    for k, (name, image, kind) in enumerate(
        [
            ("A smooth motor map", motor, "contrast-c_stat-z_statmap"),
            (
                "An unsmoothed run",
                run._replace(affine=centred).image(),
                "contrast-c_stat-z_statmap",
            ),
            ("A planted network", planted, "contrast-c_stat-z_statmap"),
            ("The same as a component", planted, "desc-melodic_components"),
        ]
    ):
        data, cells = app_cost.dataset(f"sizes{k}", image, kind=kind), []
        for options in (["--spatial"], []):
            found = []
            for size in "123":
                app_cost.app(data, *app_cost.QUIET, "--resolution", size, *options)
                posterior = nib.load(next(Path("out").rglob("*label-pos*.nii.gz")))
                found.append(nib.Nifti1Image(posterior.get_fdata(), posterior.affine))
            for order in (1, 0):
                overlaps = (
                    dice(
                        resample_from_to(fine, coarse, order).get_fdata() > 0.5,
                        coarse.get_fdata() > 0.5,
                    )
                    for fine, coarse in combinations(found, 2)
                )
                cells.append(" / ".join(f"{value:.2f}" for value in overlaps))
        rows.append([name, *cells])
    header = [f"{model}, {way}" for model in ("spatial", "plain") for way in ("linear", "nearest")]
    print_table(["Dice of 1 and 2 / 1 and 3 / 2 and 3 mm", *header], rows)


def cost(args):
    from pytfce import ptfce_baseline

    real = [studies.read(f"group_ica/component{k}")[0] for k in range(1, 9)]
    planted = [
        one for fwhm in (0, 3) for one, _ in in_noise(args.seed, studies.networks(1)[:4], fwhm)
    ]
    rows = []
    for name, maps, statistic in (("Group ICA maps", real, None), ("Planted", planted, "z")):
        times = []
        for one in maps:
            volume, z = one.volume(), one.values
            works = [
                lambda v=volume, s=statistic: fit_spatial(v, voxel_size=2, statistic=s),
                lambda z=z, s=statistic: fit_mixture(z, statistic=s).predict_proba(z),
            ]
            # pytfce keeps a table for each map that it has seen, so only its first call counts.
            peer = seconds(partial(ptfce_baseline, volume, one.mask, verbose=False))
            times.append([*medians(works, 3), peer])
        own, plain, peer = np.array(times).T
        cells = (
            f"{np.median(v):.0f} ({v.min():.0f} to {v.max():.0f})"
            for v in (1000 * own, own / plain, peer / own)
        )
        rows.append([name, *cells])
    print_table(["2 mm, one thread", "ms", "Times the plain fit", "Times faster than pytfce"], rows)

    rows = []
    fine = resample_from_to(
        group_maps(1).slicer[..., 0],
        ((182, 218, 182), group_maps(1).affine @ np.diag([0.5, 0.5, 0.5, 1])),
        order=1,
    )
    for count in (4, 24):
        inputs = {"2 mm": group_maps(count), "1 mm": nib.concat_images([fine] * count)}
        for name, image in inputs.items():
            image.set_data_dtype(np.float32)
            data = app_cost.dataset(f"memory{name[0]}-{count}", image)
            _, peak = app_cost.app(data, "--spatial", "--resolution", "1", "--nprocs", "1")
            rows.append([f"{count} components from {name}", f"{peak:.0f} MB"])
    print_table(["The app at 1 mm, with its report", "Peak memory"], rows)
