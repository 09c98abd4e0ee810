"""The default fit against the two usual fixed thresholds, on real maps.

Each row has 200 nulls, 50 from each of four studies. Where something is active, 3.5 is added to the
z map in smooth patches. The fixed thresholds get no cluster correction, unlike in FEAT.
"""

from common import print_table  # isort: split

import numpy as np

from bids_mixmod import fit_mixture

from studies import STUDIES, dice, ica_maps, nulls, planted, task_maps

FIXED, REPEATS = (2.3, 3.1), 50


def marked(values):
    """Return what the mixture marks in a z map, and what each fixed threshold does."""
    ours = fit_mixture(values, statistic="z").predict_proba(values)[:, 0] < 0.5
    return [ours, *(np.abs(values) > level for level in FIXED)]


def main():
    studies = [study for half in STUDIES.values() for study in half]
    empty = [marked(one.values) for study in studies for one in nulls(study, REPEATS, 0)]
    shares = np.mean([[np.mean(kept) for kept in own] for own in empty], axis=0)
    rows = [["Nothing active: voxels marked", *(f"{share:.3%}" for share in shares)]]
    for share in (0.01, 0.05, 0.2):
        maps = (pair for study in studies for pair in planted(study, share, REPEATS, 0))
        scores = [[dice(kept, truth) for kept in marked(one.values)] for one, truth in maps]
        rows.append([f"{share:.0%} active: Dice", *(f"{d:.2f}" for d in np.mean(scores, axis=0))])
    print_table(["Maps", "bgim", *(f"Beyond {level}" for level in FIXED)], rows)

    rows = []
    for name, halves, statistic in (("z", task_maps(), "z"), ("ICA", ica_maps(), None)):
        maps = [one for half in halves.values() for study in half.values() for one in study]
        cutoffs = [fit_mixture(one.z, statistic=statistic).cutoffs()[1] for one in maps]
        low, high = np.percentile(cutoffs, [5, 95], method="nearest")
        rows.append([name, len(maps), f"{low:.1f} to {high:.1f}"])
    print_table(["Maps", "Number", "Positive cut-off, middle 90%"], rows)


if __name__ == "__main__":
    main()
