"""`fit_mixture` plus `predict_proba` against nipy's GGGM, on one thread.

The peer is `init_fdr` plus `estimate`. The synthetic maps have an SNR of 3 and 10% active, and a
brain's size at 2 and 1 mm. "As z" and "as t" are bgim with held noise. Our iteration costs a few
milliseconds at any size, or about 20 for melodic, so small maps gain least.
"""

from common import MODELS, draw, group_maps, medians, print_table, real_data  # isort: split

from functools import partial

import nibabel as nib
import numpy as np
from nipy.algorithms.clustering.ggmixture import GGGM

from bids_mixmod import fit_mixture

STATISTICS = {"as z": {"statistic": "z"}, "as t": {"statistic": "t", "dof": 20}}
OTHERS = (*MODELS[1:], "melodic")


def peer(maps):
    for values in maps:
        model = GGGM()
        model.init_fdr(values)
        model.estimate(values)


def ours(maps, model, **options):
    return [fit_mixture(values, model, **options).predict_proba(values) for values in maps]


def volumes(image):
    return [volume[volume != 0] for volume in image.get_fdata().T]


def main():
    cases = {
        f"Synthetic, {n:,}": [draw(0, (0.9, 0.05, 0.05), 3, n)[0]] for n in (228_483, 1_827_243)
    }
    cases["8 group ICA maps, 336,821"] = volumes(group_maps())
    subject = nib.load(real_data() / "melodic_subject/melodic_IC.nii.gz")
    cases["15 subject ICA maps, 33,232"] = volumes(subject)
    cases["21 subject z maps, 59,986"] = volumes(nib.load(real_data() / "task/speech_zstat.nii.gz"))
    rows = []
    for name, maps in cases.items():
        works = [partial(peer, maps), partial(ours, maps, "bgim")]
        works += [partial(ours, maps, "bgim", **options) for options in STATISTICS.values()]
        works += [partial(ours, maps, model) for model in OTHERS]
        theirs, *own = (1000 * t / len(maps) for t in medians(works, 7 if len(maps) == 1 else 3))
        error = max(
            np.abs(binned - exact).max()
            for model in MODELS
            for binned, exact in zip(ours(maps, model), ours(maps, model, exact=True), strict=True)
        )
        cells = [f"{t:.0f} ms, **{theirs / t:.0f}×**" for t in own]
        rows.append([name, f"{theirs:,.0f} ms", *cells, f"{error:.4f}"])
    print_table(
        ["Maps, voxels", "nipy", "bgim", *STATISTICS, *OTHERS, "Largest gap to exact"], rows
    )


if __name__ == "__main__":
    main()
