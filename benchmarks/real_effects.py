"""Group maps under --fdr, beside Benjamini-Hochberg: real effects, and graded and even ones.

It takes about a quarter of an hour. Each map is a one-sample test of a real study, on its own grid.
The three flanker contrasts share their participants. The rule for group maps was chosen with these
studies in view, on other random draws. The mixture alone is `fit_mixture`'s `fdr_cutoffs`.

Real effects have no known truth, so `halves` splits each study 100 times, and looks for the sign of
one half's discoveries in the other half's mean. The flanker's cope3 has too few discoveries to
count.

`planted` adds each of `EFFECTS` and `STRONG_EFFECTS` to the participants of a null, and prints the
results by study too. A graded effect has a few peaks on broad, low shoulders (`studies.graded`),
and an even one lies in smooth patches. A discovery with the wrong sign is false.
"""

from common import print_table  # isort: split

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np

from bids_mixmod import segment_img
from bids_mixmod.images.classes import NEGATIVE, POSITIVE

import methods
import studies
from studies import cell, scored

Q, FIXED = 0.05, 3.1
STUDIES = {
    "Flanker, cope1": "flanker_cope1_effects",
    "Flanker, cope2": "flanker_cope2_zstat",
    "Flanker, cope3": "flanker_cope3_effects",
    "Faces": "faces_effects",
    "Speech": "speech_zstat",
}
#: The kind of each planted effect, its share of the brain, and its mean z there.
EFFECTS = [
    *[("graded", 0.02, 3.5), ("graded", 0.05, 3), ("graded", 0.25, 2.5), ("graded", 0.7, 1.8)],
    *[("even", 0.05, 4), ("even", 0.5, 2.5), ("even", 0.9, 2)],
]
#: Even effects of one sign that are nearly all found. The rules' false discoveries add up there.
STRONG_EFFECTS = [("even", 0.05, 5), ("even", 0.2, 4), ("even", 0.1, 7)]


def ours(one, spatial=False):
    labels = segment_img(one.image(), statistic="z", fdr=Q, spatial=spatial).labels_img
    labels = np.asarray(labels.dataobj)[one.mask]
    return (labels == POSITIVE).astype(int) - (labels == NEGATIVE)


#: Each gives the sign of its discovery at every voxel of a z map.
METHODS = {
    "Ours": ours,
    "BH": lambda one: studies.benjamini_hochberg(one.values, Q),
    "`--spatial`": lambda one: ours(one, spatial=True),
    "Mixture alone": lambda one: methods.plain(one).discovered,
    f"Beyond ±{FIXED}": lambda one: np.sign(one.values) * (abs(one.values) > FIXED),
}


def own_effects(_):
    """The share of the brain that each method finds in the test of a study's mean."""
    rows = []
    for name, study in STUDIES.items():
        group = studies.participants(study)
        one = studies.one_sample(group)
        shares = [f"{np.mean(method(one) != 0):.1%}" for method in METHODS.values()]
        rows.append([name, len(group.values), f"{np.median(one.values):.2f}", *shares])
    print_table(["Study", "People", "Median z", *METHODS], rows)


def halves(args):
    """Whether what is found in half of the participants has the same sign in the other half."""
    rows = []
    for name, study in STUDIES.items():
        group, rng = studies.participants(study), np.random.default_rng(args.seed)
        found, confirmed = np.zeros((2, 2))
        for _ in range(args.maps):
            first, second = np.array_split(rng.permutation(group.values), 2)
            one = studies.one_sample(group._replace(values=first))
            by_bh = METHODS["BH"](one)
            for column, signs in enumerate((by_bh, ours(one) - by_bh)):
                found[column] += np.count_nonzero(signs)
                confirmed[column] += np.sum(signs * second.mean(axis=0) > 0)
        rows.append(row := [name])
        for count, same in zip(found, confirmed, strict=True):
            row += [f"{count / args.maps:.0f}", f"{same / max(count, 1):.1%}"]
    print_table(["Study", "BH's voxels", "Same sign", "Added by us", "Same sign"], rows)


def null_scores(study, count, seed):
    """Return each method's share of nulls with a discovery, and the share flagged as shifted."""
    scores = []
    for one in studies.nulls(study, count, seed):
        with warnings.catch_warnings(record=True, action="always") as caught:
            segment_img(one.image(), statistic="z")
        is_flagged = any("hidden_by_shift" in str(warning.message) for warning in caught)
        scores.append([*(method(one).any() for method in METHODS.values()), is_flagged])
    return np.mean(scores, axis=0)


def nulls(args):
    with ProcessPoolExecutor() as pool:
        jobs = [pool.submit(null_scores, s, 3 * args.maps, args.seed) for s in STUDIES.values()]
    scores = {name: job.result() for name, job in zip(STUDIES, jobs, strict=True)}
    scores["All"] = np.mean(list(scores.values()), axis=0)
    rows = [[name, *(f"{share:.1%}" for share in shares)] for name, shares in scores.items()]
    print_table(["Nulls with a discovery", *METHODS, "Flagged `hidden_by_shift`"], rows)


def planted_scores(study, effect, count, seed):
    """Return each method's mean FDR and power."""
    maps = studies.with_effect(study, *effect, count, seed)
    scores = [[scored(method(one), truth) for method in METHODS.values()] for one, truth in maps]
    return np.mean(scores, axis=0)


def planted(args):
    effects = EFFECTS + STRONG_EFFECTS
    with ProcessPoolExecutor() as pool:
        jobs = [
            pool.submit(planted_scores, study, effect, args.maps, args.seed)
            for effect, study in product(effects, STUDIES.values())
        ]
    scores = np.reshape([job.result() for job in jobs], (len(effects), len(STUDIES), -1, 2))
    pooled, by_study = [], []
    for (kind, share, height), of_effect in zip(effects, scores, strict=True):
        name, means = f"{kind.title()}, {share:.0%}, z of {height}", of_effect.mean(axis=0)
        gain = means[0, 1] / means[1, 1] - 1
        pooled.append([name, *map(cell, means), f"{gain:.0%}"])
        by_study.append([name, *(f"{cell(own[0])} ({cell(own[1])})" for own in of_effect)])
    print_table(["FDR/power", *METHODS, "Our gain on BH"], pooled)
    print_table(["Ours (BH)", *STUDIES], by_study)


def white_noise(args):
    """Effects of one sign in independent noise, where no shift holds the mixture back."""
    rng, rows = np.random.default_rng(args.seed), []
    mask = np.ones((30, 30, 30), bool)
    for share, height in product((0.05, 0.2), (3, 4, 5)):
        truth, scores = np.arange(mask.size) < share * mask.size, []
        for _ in range(args.maps):
            one = studies.Map(rng.normal(size=mask.size) + height * truth, mask, np.eye(4))
            scores.append([scored(METHODS[name](one), truth) for name in ("Ours", "BH")])
        rows.append([f"{share:.0%}, z of {height}", *map(cell, np.mean(scores, axis=0))])
    print_table(["White noise", "Ours", "BH"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (own_effects, halves, nulls, planted, white_noise)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--maps", type=int, default=100, help="for each study and effect")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in arguments.only:
        parts[part](arguments)
