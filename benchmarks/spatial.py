"""The spatial model beside the plain fit, smoothing, TFCE and pTFCE. Needs GNU time.

It takes about 35 minutes. It fits bgim to maps as z, and scores Dice at a posterior of 0.5 and the
FDR at 0.05. methods.py has the rivals. The manual's figures are from tfce 0.1.0 and pytfce 0.1.0.
Those two get the better Dice of a family-wise and an FDR threshold. Being slow, they see only 6
nulls and 3 plantings of each study, and 8 networks of each set.

The planted networks are those of 8 group maps at 2 and 4 mm, 15 maps of one participant at 4 mm,
and 9 HCP maps on CIFTI. Smooth noise has an FWHM of 3 voxels, or 4.7 mm on CIFTI. Real noise is 50
nulls of each of four studies, and its patches cover 5 or 20% of the brain.

On the retest runs, Dice is the mean over pairs of runs, and the AUC is one run's for the top 5% of
the other three's sum. Across resolutions, four 3 mm maps, real and planted, go through the app at
1, 2 and 3 mm.
"""

from common import FIGURES, print_table, real_data  # isort: split

import argparse
import logging
import os
import tempfile
import warnings
from contextlib import chdir
from itertools import combinations, islice

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import binary_erosion, distance_transform_edt

import methods
import studies
from spatial_files import components, cost, resolutions, surfaces
from studies import SNR, auc, dice, false_share, in_noise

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
                args, lambda t=truths, f=fwhm: in_noise(args.seed, t, f), overlap, statistic, 8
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
        scores = each_method(args, lambda p=planted: in_noise(args.seed, p, 0, 1), score)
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


def picture(args):
    planted, truth = next(in_noise(args.seed, studies.networks(1), 0))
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
