"""The spatial model beside the plain fit, smoothing, TFCE and pTFCE. Needs GNU time."""

from common import FIGURES, group_maps, medians, print_table, real_data, seconds  # isort: split

import argparse
import logging
import os
import tempfile
import warnings
from contextlib import chdir
from functools import partial
from itertools import combinations, islice
from pathlib import Path

import nibabel as nib
import numpy as np
from matplotlib.figure import Figure
from nibabel.processing import resample_from_to
from nilearn.datasets import load_sample_motor_activation_image
from scipy.ndimage import binary_erosion, distance_transform_edt

from bids_mixmod import fit_mixture, fit_spatial
from bids_mixmod.analysis.dual_regression import dual_regression
from bids_mixmod.analysis.metrics import flags_of, read_metrics
from bids_mixmod.analysis.neighbourhoods import Neighbourhoods
from bids_mixmod.analysis.recipe import Recipe
from bids_mixmod.analysis.segment import segment_file
from bids_mixmod.images.claims import DUAL_REGRESSION, Claim
from bids_mixmod.images.formats import open_labels, open_maps
from bids_mixmod.images.meshes import meshes_for

import app_cost
import methods
import studies
from studies import auc, dice, false_share

SNR = 2
ALL_STUDIES = [study for half in studies.STUDIES.values() for study in half]
#: The peers take seconds for each map, and so get the first few of a long series.
PEER_MAPS = 6


def each_method(args, cases, score, statistic="z", limit=None):
    """Return for each method the `score` of what it finds in each (map, truth)."""
    chosen = methods.OWN | ({} if args.no_peers or statistic != "z" else methods.PEERS)
    return {
        name: np.array(
            [
                score(method(one, statistic), truth)
                for one, truth in islice(cases(), limit if name in methods.PEERS else None)
            ],
            dtype=float,
        )
        for name, method in chosen.items()
    }


def row(label, by_method, form=".3f"):
    return [label, *(format(value, form) for value in by_method.values())]


def show(args, first, rows):
    names = [*methods.OWN, *([] if args.no_peers else methods.PEERS)]
    print_table([first, *names], [own + [""] * (1 + len(names) - len(own)) for own in rows])


def overlap(found, truth):
    """Return Dice when marked and when discovered, and the false share of the discoveries."""
    both = dice(found.marked > 0, truth), dice(found.discovered > 0, truth)
    return *both, false_share(found.discovered, truth)


def best_dice(scores):
    """A peer has no threshold that aims at overlap, and so gets the better of its two."""
    means = {name: own.mean(axis=0) for name, own in scores.items()}
    return {name: max(own[:2]) if name in methods.PEERS else own[0] for name, own in means.items()}


def column(scores, index, reduce=np.mean):
    return {name: reduce(own[:, index]) for name, own in scores.items()}


def nulls(args):
    def errors(found, _):
        marked = np.mean(found.marked != 0)
        return found.discovered.any(), marked > 0.01, marked

    rows = []
    for statistic, count in (("z", args.maps), ("unknown", args.maps // 4)):
        scores = {}
        for study in ALL_STUDIES:

            def cases(study=study, count=count):
                return ((one, None) for one in studies.nulls(study, count, args.seed))

            scores[study] = each_method(args, cases, errors, statistic, PEER_MAPS)
        every = {n: np.concatenate([own[n] for own in scores.values()]) for n in scores[study]}
        for name, own in ((scores if statistic == "z" else {}) | {"all": every}).items():
            rows.append(row(f"{name}, as {statistic}: with a discovery", column(own, 0), ".1%"))
            rows.append(row(f"{name}, as {statistic}: over 1% marked", column(own, 1), ".1%"))
        rows.append(row(f"all, as {statistic}: most marked", column(every, 2, np.max), ".1%"))
    show(args, "Real nulls", rows)


def in_noise(args, truths, fwhm, height=SNR):
    rng = np.random.default_rng([args.seed, fwhm])
    for one in truths:
        values = height * one.values + studies.noise(one.mask, fwhm, rng)
        yield one._replace(values=values), one.values > 0


def networks(args):
    rows = []
    for name, truths, statistic in (
        ("2 mm", studies.networks(1), "z"),
        ("2 mm, free noise", studies.networks(1), "unknown"),
        ("4 mm", studies.networks(2), "z"),
        ("single-subject ICA, 4 mm", studies.subject_networks(), "z"),
    ):
        for kind, fwhm in (("white", 0), ("smooth", 3)):
            scores = each_method(
                args, lambda t=truths, f=fwhm: in_noise(args, t, f), overlap, statistic, 8
            )
            rows.append(row(f"{name}, {kind}: Dice", best_dice(scores)))
            own = scores["spatial"][:, 0]
            rows[-1][1] += f" ({own.min():.2f} to {own.max():.2f})"
            rows.append(row(f"{name}, {kind}: FDR", column(scores, 2)))
    show(args, f"Networks at SNR {SNR}", rows)


def real_noise(args):
    def with_networks(study):
        group = studies.participants(study)
        truths = [studies.moved(one, group) for one in studies.networks(1)]
        for k, null in enumerate(studies.nulls(study, args.maps // 4, args.seed)):
            yield null._replace(values=null.values + SNR * truths[k % 8]), truths[k % 8]

    def with_patches(study, share, height):
        for one, truth in studies.planted(study, share, args.maps // 4, args.seed):
            yield one._replace(values=one.values + (height - studies.PLANTED_HEIGHT) * truth), truth

    plantings = {f"Networks at {SNR}": with_networks}
    for height in (SNR, studies.PLANTED_HEIGHT):
        for share in (0.05, 0.2):
            plantings[f"Patches at {height}, {share:.0%}"] = (
                lambda study, share=share, height=height: with_patches(study, share, height)
            )
    rows = []
    for name, plant in plantings.items():
        each = [
            each_method(args, lambda s=study, p=plant: p(s), overlap, limit=PEER_MAPS // 2)
            for study in ALL_STUDIES
        ]
        scores = {key: np.concatenate([own[key] for own in each]) for key in each[0]}
        rows += [row(f"{name}: Dice", best_dice(scores)), row(f"{name}: FDR", column(scores, 2))]
        rows[-1][1] += f" ({', '.join(format(own['spatial'][:, 2].mean(), '.3f') for own in each)})"
    show(args, "Real noise", rows)


def shapes(args):
    """In white noise on the 2 mm grid, at an SNR of 3 unless a name gives others."""
    brain, rng = studies.networks(1)[0], np.random.default_rng(args.seed)
    x, y, _ = np.indices(brain.mask.shape)
    seeds = rng.random(x.shape) < 4e-4
    to_seed, to_middle = distance_transform_edt(~seeds), np.hypot(x - 45, y - 55)
    first, second = (one.volume() for one in studies.networks(1)[:2])
    effects = {
        "Sheets, one voxel thick": 3.0 * (x % 20 == 5),
        "Balls of 7 voxels": 3.0 * (to_seed <= 1),
        "Single voxels": 3.0 * (rng.random(x.shape) < 0.01),
        "Graded from 0 to 4": np.maximum(4 - to_middle / 3, 0),
        "A network at 2": 2.0 * first,
        "A network at 2 beside one at 7": np.maximum(2.0 * first, 7.0 * second),
    }
    rows = []
    for name, effect in effects.items():
        region = (effect > 0) & brain.mask
        inner = binary_erosion(region | ~brain.mask, border_value=1)
        parts = {"found": region}
        if name.startswith("Graded"):
            parts = {f"{k} to {k + 1} found": (effect > k) & (effect <= k + 1) for k in range(4)}
        elif "beside" in name:
            parts = {"weaker one found": effect == 2}
        elif "network" in name:
            parts = {"inside found": region & inner, "border found": region & ~inner}
        parts["next voxels marked"] = distance_transform_edt(~region) == 1

        def score(found, truth, parts=parts):
            shares = [np.mean(found.marked[part[brain.mask]] > 0) for part in parts.values()]
            return *shares, false_share(found.discovered, truth)

        planted = [brain._replace(values=effect[brain.mask])]
        scores = each_method(args, lambda p=planted: in_noise(args, p, 0, 1), score)
        rows += [row(f"{name}: {n}", column(scores, k)) for k, n in enumerate([*parts, "FDR"])]
    show(args, "Shapes", rows)


def repeats(args):
    def regions(one):
        def keep(found, _):
            return [one._replace(values=values).volume() for values in found]

        return {k: v[0] for k, v in each_method(args, lambda: [(one, None)], keep).items()}

    def agreement(found, pairs):
        return {
            name: np.array(
                [
                    [dice(found[i][name][k] > 0, found[j][name][k] > 0) for k in (1, 2)]
                    for i, j in pairs
                ]
            )
            for name in found[0]
        }

    rows = []
    for name, file in (("unsmoothed", "fwhm-0_zstat"), ("6 mm", "fwhm-6_zstat")):
        runs = studies.read(f"retest/{file}")
        found, mask = [regions(one) for one in runs], np.all([one.mask for one in runs], axis=0)
        z = np.array([one.volume()[mask] for one in runs])
        truths = [others > np.quantile(others, 0.95) for others in z.sum(axis=0) - z]
        areas = {
            key: np.mean([auc(own[key][0][mask], t) for own, t in zip(found, truths, strict=True)])
            for key in found[0]
        }
        rows.append(row(f"Retest, {name}: AUC", areas))
        scores = agreement(found, list(combinations(range(4), 2)))
        rows.append(row(f"Retest, {name}: Dice", best_dice(scores)))
    found = [regions(one) for k in "12" for one in studies.read(f"task/flanker_cope{k}_zstat")]
    scores = agreement(found, [(k, k + 13) for k in range(13)])
    for name, reduce in (("median", np.median), ("lowest", np.min)):
        reduced = {key: reduce(own, axis=0, keepdims=True) for key, own in scores.items()}
        rows.append(row(f"Replication: {name} Dice", best_dice(reduced)))
    show(args, "Repeated measurements", rows)


def segmented(path, claim, spatial, meshes=(), fdr=None):
    """Return the (maps, voxels) labels and the metrics of one file."""
    claims, recipe = [claim] * open_maps(path).count, Recipe("bgim", fdr=fdr, spatial=spatial)
    files = segment_file(path, None, recipe, claims, Path(), None, meshes)
    return np.array(list(open_labels(files["labels"]))), read_metrics(files["metrics"])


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
    for run in runs:
        z = dual_regression(*run, None, Path())["maps"]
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
                segmented(path, Claim("z"), spatial, meshes, q)[0] for q in (None, methods.Q)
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
    planted = [one for fwhm in (0, 3) for one, _ in in_noise(args, studies.networks(1)[:4], fwhm)]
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


def picture(args):
    planted, truth = next(in_noise(args, studies.networks(1), 0))
    run = studies.read("retest/fwhm-0_zstat")[1]
    figure = Figure(figsize=(9, 6.6), layout="constrained")
    for axes, name, one, outline in zip(
        figure.subplots(2, 3),
        (f"A network planted at SNR {SNR}", "A real, unsmoothed run"),
        (planted, run),
        (truth, None),
        strict=True,
    ):
        found = [method(one).marked for method in (methods.plain, methods.spatial)]
        level = one._replace(values=found[1] > 0).volume().sum(axis=(0, 1)).argmax()
        box = np.ix_(*(one.mask[..., level].any(axis=axis) for axis in (1, 0)))

        def cut(values, one=one, level=level, box=box):
            return np.where(one.mask, one._replace(values=values).volume(), np.nan)[..., level][
                box
            ].T

        titles = "The map", "Plain fit", "With --spatial"
        for ax, title, values in zip(
            axes, titles, (one.values / 5, *(0.75 * f for f in found)), strict=True
        ):
            ax.imshow(cut(values), cmap="coolwarm", vmin=-1, vmax=1, origin="lower")
            if outline is not None and title != titles[0]:
                ax.contour(np.nan_to_num(cut(outline)), [0.5], colors="black", linewidths=0.6)
            ax.set(title=title, xticks=[], yticks=[], frame_on=False)
        axes[0].set_ylabel(name, fontsize=12)
    figure.savefig(FIGURES / "spatial.png", dpi=90)


def main():
    parts = [nulls, networks, real_noise, shapes, repeats, components, surfaces, resolutions, cost]
    parts = {part.__name__: part for part in (*parts, picture)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--maps", type=int, default=200, help="nulls of each study")
    parser.add_argument("--no-peers", action="store_true", help="leave out TFCE and pTFCE")
    args = parser.parse_args()
    os.environ["BIDS_MIXMOD_TEST_DATA"] = str(real_data().absolute())
    warnings.simplefilter("ignore")
    logging.disable()
    for name in args.parts or parts:
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            parts[name](args)


if __name__ == "__main__":
    main()
