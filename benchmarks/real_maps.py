"""Error control on real z and t maps: bgim beside its own free fit and Benjamini-Hochberg.

It takes about six minutes. The bounds on the noise were chosen on the flanker study, the maps in
glm/, and two sets of ICA maps. The faces, speech and retest studies were held out, though the noise
SD's floor, the mean's limit and the tails' distance were first tried on all studies. The limit of
`weak_evidence` was chosen with all of them in view.

Nulls, strong maps and the flanker's pairs are scored on their own grid and at 2 mm. Replication is
the Dice of the marked positive voxels in two maps of one participant: the flanker's two conditions,
or two of the four retest runs of one person. Each kind of independent noise, t with 4, 7, 15 or 30
degrees of freedom or z, has 200 maps of 30,000 values. A map's evidence is that of its stronger
tail.
"""

from common import print_table  # isort: split

import argparse
from itertools import combinations

import numpy as np
from scipy import stats

from bids_mixmod.analysis.component import segment_map
from bids_mixmod.flags import HIGH_FDR, WEAK_EVIDENCE
from bids_mixmod.images.classes import NEGATIVE, POSITIVE
from bids_mixmod.images.map_statistic import MapStatistic
from bids_mixmod.images.regrid import Regridder
from bids_mixmod.images.templates import template_grid
from bids_mixmod.settings import Settings

import studies

Q = 0.05
METHODS = ("bgim", "free fit", "BH")
#: A map is strong if this many of its voxels pass Bonferroni's limit.
STRONG = 20
TARGET = template_grid("MNI152NLin6Asym", 2.0)
GRIDS = {"own grid": False, "2 mm": True}


def resampled(one):
    """Return a map on the app's default grid. Maps in a native space only pretend to be in MNI."""
    regridder, support = Regridder(one.grid, TARGET), one.mask.ravel("F")
    volume = regridder.nearest(one.volume().ravel("F"))
    volume, mask = (
        v.reshape(TARGET.shape, order="F") for v in (volume, regridder.nearest(support))
    )
    return one._replace(values=volume[mask], mask=mask, affine=TARGET.affine)


def marks(one, original=None, fdr=None):
    """Return the sign that each method gives each voxel. `one` was resampled from `original`."""
    known = MapStatistic("z" if one.dof is None else "t", one.dof)
    before, signs = original and original.values, []
    for stat in (known, MapStatistic()):
        labels = segment_map(one.values, Settings(fdr=fdr), stat, before).images["labels"]
        signs.append((labels == POSITIVE).astype(int) - (labels == NEGATIVE))
    z = one.z
    return [*signs, studies.benjamini_hochberg(z, Q)]


def on_grid(one, resample):
    """Return the first arguments of `marks`."""
    return (resampled(one), one) if resample else (one, None)


def pooled(scores):
    """Yield the scores of each study, of each half and of all, from {(half, study): scores}."""
    for half in studies.STUDIES:
        own = {study: rows for (its, study), rows in scores.items() if its == half}
        yield from ((study, np.array(rows)) for study, rows in own.items())
        if len(own) > 1:
            yield f"**{half}**", np.concatenate(list(own.values()))
    yield "**all**", np.concatenate(list(scores.values()))


def each_study():
    return [(half, study) for half, names in studies.STUDIES.items() for study in names]


def shown(values, form):
    return " / ".join(format(value, form) for value in values)


def null_table(count, seed):
    rows = []
    for grid, resample in GRIDS.items():
        scores = {key: [] for key in each_study()}
        for (_, study), own in scores.items():
            for null in studies.nulls(study, count // 4 if resample else count, seed):
                maps = on_grid(null, resample)
                found = [signs.any() for signs in marks(*maps, fdr=Q)]
                own.append([found, [np.mean(signs != 0) > 0.01 for signs in marks(*maps)]])
        for name, own in pooled(scores):
            if not resample or name.startswith("*"):
                rows.append([name, grid, len(own), *(shown(s, ".1%") for s in own.mean(axis=0))])
    print_table(["Study", "Grid", "Maps", "With a discovery", "With over 1% marked"], rows)


def strong_table(maps):
    rows, names = [], [(half, study) for half in maps for study in maps[half]]
    for grid, resample in GRIDS.items():
        scores = {}
        for half, study in names:
            for original in maps[half][study]:
                one, source = on_grid(original, resample)
                limit = stats.norm.isf(0.025 / original.values.size)
                if np.sum(abs(original.z) > limit) >= STRONG:
                    z, found = one.z, marks(one, source)
                    shares = [np.mean((s == np.sign(z))[abs(z) > limit]) for s in found]
                    smallest = [abs(z[s != 0]).min(initial=np.inf) for s in found]
                    scores.setdefault((half, study), []).append([shares, smallest])
        for name, own in pooled(scores):
            if not resample or name.startswith("*"):
                shares, smallest = own.min(axis=0)
                rows.append([name, grid, len(own), shown(shares, ".0%"), shown(smallest, ".2f")])
    print_table(["Study", "Grid", "Maps", "Lowest share marked", "Smallest z marked"], rows)


def replication_table(maps):
    flanker, retest = maps["tuning"]["flanker"], maps["held out"]["retest"]
    tests = {
        "flanker, two conditions (tuning)": (flanker, [(k, k + 13) for k in range(13)]),
        "retest, unsmoothed (held out)": (retest[:4], list(combinations(range(4), 2))),
        "retest, 6 mm (held out)": (retest[4:], list(combinations(range(4), 2))),
    }
    rows = []
    for name, (members, pairs) in tests.items():
        for grid, resample in GRIDS.items() if members is flanker else [("own grid", False)]:
            regions = []
            for one, source in (on_grid(member, resample) for member in members):
                regions.append([one._replace(values=s).volume() > 0 for s in marks(one, source)])
            dice = [
                [studies.dice(a, b) for a, b in zip(regions[i], regions[j], strict=True)]
                for i, j in pairs
            ]
            cells = shown(np.median(dice, axis=0), ".2f"), shown(np.min(dice, axis=0), ".2f")
            rows.append([name, grid, len(pairs), *cells])
    print_table(["Maps", "Grid", "Pairs", "Median Dice", "Lowest"], rows)


def t_noise_table(count, seed):
    rows = []
    for dof in (4, 7, 15, 30, None):
        rng, scores = np.random.default_rng([seed, dof or 0]), []
        for _ in range(count):
            values = rng.standard_t(dof, 30_000) if dof else rng.normal(size=30_000)
            one = studies.Map(values, None, None, dof)
            found = [signs.any() for signs in marks(one, fdr=Q)]
            scores.append([found, [np.mean(signs != 0) for signs in marks(one)]])
        found, share = np.mean(scores, axis=0)
        rows.append([f"t({dof})" if dof else "z", shown(found, ".1%"), shown(share, ".3%")])
    print_table(["Noise", "Maps with a discovery", "Voxels marked"], rows)


def free_fit(one):
    """Return the share of a map that the free fit marks, and whether it is flagged and how."""
    smoothness = studies.smoothness(one)
    _, row, flags, *_ = segment_map(one.values, Settings(), MapStatistic(), None, smoothness)
    evidence = max(row["evidence_positive"], row["evidence_negative"])
    share = row["fraction_positive"] + row["fraction_negative"]
    return share, WEAK_EVIDENCE in flags, HIGH_FDR in flags, bool(flags), evidence


def flag_table(count, seed):
    nulls = {key: map(free_fit, studies.nulls(key[1], count, seed)) for key in each_study()}
    nulls = {key: [fit for fit in fits if fit[0] > 0.01] for key, fits in nulls.items()}
    ica = studies.ica_maps()
    ica = {(h, study): list(map(free_fit, ica[h][study])) for h in ica for study in ica[h]}
    rows = []
    for kind, scores in (("Nulls with over 1% marked", nulls), ("ICA maps", ica)):
        for name, own in pooled({key: fits for key, fits in scores.items() if fits}):
            shares = [f"{share:.0%}" for share in own[:, 1:4].mean(axis=0)]
            rows.append(
                [kind, name, len(own), *shares, f"{own[:, 4].min():.0f} to {own[:, 4].max():.0f}"]
            )
    header = ["Maps", "Study", "Number", "`weak_evidence`", "`high_fdr`", "Any flag", "Evidence"]
    print_table(header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--maps", type=int, default=200, help="nulls of each study")
    args = parser.parse_args()
    print(f"Cells give {' / '.join(METHODS)}.\n")
    null_table(args.maps, args.seed)
    maps = studies.task_maps()
    strong_table(maps)
    replication_table(maps)
    t_noise_table(args.maps, args.seed)
    flag_table(args.maps, args.seed)


if __name__ == "__main__":
    main()
