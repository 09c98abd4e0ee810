"""The guided fit on real runs, beside the plain fit, fixed thresholds and a shrinkage estimate.

Name parts to run only those: parcels, voxels, fdr, flags.

It takes about 15 minutes. The constants were chosen on the controls and the voxels, so only the
patients are held out. The 24 participants rested twice, for 144 volumes of 1,000 parcels. Each run
is regressed on 12 maps of a group ICA, and the positive parcels are scored:

- Same is the Dice between a participant's sessions, and Other that between participants.
  Returning the group map would make them equal.
- Next is the Dice with the top tenth of the other session's z map.
- Empty maps have under 1% marked.
- Lost, Lost together and Moved are the shares marked of the parcels that `resting.altered` changes.

The voxels are those of three task runs, at 6 mm and 100 s. For the FDR, `resting.planted` adds a
network of 100 parcels, of which 75 are the guide's and 25 the participant's own.
"""

from common import MODELS, print_table, real_data  # isort: split

import sys
import tempfile
import warnings
from collections import Counter
from functools import partial
from itertools import combinations, permutations, product
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import stats

from bids_mixmod import segment_img
from bids_mixmod.analysis.cleaning import CleanRun
from bids_mixmod.analysis.dual_regression import dual_regression
from bids_mixmod.analysis.group_maps import GroupMaps
from bids_mixmod.analysis.metrics import flags_of, read_metrics
from bids_mixmod.settings import Settings

import resting
from resting import EVERYONE, PEOPLE, SESSIONS
from studies import dice


def shrunk(z, guides):
    """Move each map half way to its guide, once the guide is scaled to match it."""
    guides = stats.zscore(guides, axis=1)
    centre = z.mean(axis=1, keepdims=True)
    slopes = np.mean((z - centre) * guides, axis=1, keepdims=True)
    return (z + centre + slopes * guides) / 2


def methods(fit):
    """Return the ways to mark z maps. `fit` marks them by ours, with or without guides."""
    return {
        "Guided": fit,
        "Plain": lambda z, guides: fit(z),
        "z > 2.3": lambda z, guides: z > 2.3,
        "z > 3.1": lambda z, guides: z > 3.1,
        "Shrinkage": lambda z, guides: fit(shrunk(z, guides)),
    }


def parcels():
    maps, rows = resting.group_maps(), []
    models = {f"Guided, `{m}`": partial(resting.positive, model=m) for m in MODELS[1:]}
    for kind, people in PEOPLE.items():
        runs, rng = list(product(people, SESSIONS)), np.random.default_rng(0)
        z = np.array([resting.regress(resting.series(*run), maps) for run in runs])
        changes = [
            [resting.altered(*run, how, rng) for run in runs]
            for how in ("lost", "lost together", "moved")
        ]
        for name, mark in (methods(resting.positive) | models).items():
            marks = np.array([mark(own, maps) for own in z])
            same, other, following = resting.replication(
                *(own.reshape(len(people), 2, *maps.shape) for own in (marks, z))
            )
            shares = [np.mean(marks.mean(axis=-1) < 0.01)]
            shares += [np.mean([mark(z, maps)[where] for z, where in own]) for own in changes]
            scores = (f"{score:.3f}" for score in (same, same - other, following))
            rows.append([kind, name, *scores, *(f"{share:.1%}" for share in shares)])
    header = "Same", "Same − Other", "Next", "Empty", "Lost", "Lost together", "Moved"
    print_table(("People", "Method", *header), rows)


def voxels():
    retest = real_data() / "retest"
    guide, mask = retest / "run-4_melodic_IC.nii.gz", nib.load(retest / "mask.nii.gz")
    brain, z = mask.get_fdata() > 0, []
    with tempfile.TemporaryDirectory() as name:
        for number in (1, 2, 3):
            bold, settings = retest / f"run-{number}_bold.nii.gz", Settings(smooth=6, high_pass=100)
            run = CleanRun(bold, settings, retest / "mask.nii.gz", None, repetition_time=2)
            made = dual_regression(run, GroupMaps(guide), Path(name))["maps"]
            z.append(nib.load(made).get_fdata()[brain].T)

    def fit(maps, guides=None, **options):
        whole = np.zeros((*brain.shape, len(maps)), np.float32)
        whole[brain] = maps.T
        image = nib.Nifti1Image(whole, mask.affine)
        result = segment_img(image, guide=None if guides is None else guide, **options)
        return result.labels_img.get_fdata()[brain].T == 2

    guides, rows = nib.load(guide).get_fdata()[brain].T, []
    tops = [own > np.quantile(own, 0.95, axis=1, keepdims=True) for own in z]
    spatial = {
        "Guided and spatial": partial(fit, spatial=True),
        "Spatial": lambda z, guides: fit(z, spatial=True),
    }
    for name, mark in (methods(fit) | spatial).items():
        marks = [mark(own, guides) for own in z]
        same = np.mean([list(map(dice, a, b)) for a, b in combinations(marks, 2)])
        top = np.mean([list(map(dice, marks[a], tops[b])) for a, b in permutations(range(3), 2)])
        empty = np.mean(np.mean(marks, axis=-1) < 0.005)
        rows.append([name, f"{same:.3f}", f"{top:.3f}", f"{empty:.0%}"])
    print_table(("Method", "Between runs", "With another run's top 5%", "Under 0.5% marked"), rows)


def fdr():
    def by_bh(z):
        return (stats.false_discovery_control(2 * stats.norm.sf(abs(z)), axis=1) < 0.05) & (z > 0)

    rows = []
    for strength in (0, 0.125, 0.25, 0.5):
        rng = np.random.default_rng(0)
        runs = 4 * list(product(EVERYONE, SESSIONS))
        made = [resting.planted(*run, strength, rng) for run in runs]
        z, guides, truth = map(np.array, zip(*made, strict=True))
        lacking = ~truth & (guides > np.quantile(guides, 0.9, axis=1, keepdims=True))
        found = {
            "Guided, `--fdr 0.05`": resting.positive(z, guides, fdr=0.05),
            "Plain, `--fdr 0.05`": resting.positive(z, fdr=0.05),
            "BH at 0.05": by_bh(z),
            "Guided, at 0.5": resting.positive(z, guides),
        }
        for name, marks in found.items():
            false = np.mean((marks & ~truth).sum(axis=1) / np.maximum(marks.sum(axis=1), 1))
            power = f"{marks[truth].mean():.2f}" if strength else "n/a"
            rows.append([strength, name, f"{false:.3f}", power, f"{marks[lacking].mean():.1%}"])
    print_table(("Strength", "Method", "FDR", "Power", "Lacking, yet marked"), rows)


def flags():
    with tempfile.TemporaryDirectory() as name:
        folder, maps, rows = Path(name), resting.group_maps(), []
        data, own = resting.write_dataset(folder / "data"), folder / "maps.nii"
        resting.as_image(maps).to_filename(own)
        guides = {"None": [()], "Its own": [("--guide", "group")], "Another network's": []}
        for shift in range(1, len(maps)):
            resting.as_image(np.roll(maps, shift, 0)).to_filename(wrong := folder / f"{shift}.nii")
            guides["Another network's"].append(("--guide", wrong))
        for guide, choices in guides.items():
            flagged = {kind: [] for kind in PEOPLE}
            for options in choices:
                out = Path(tempfile.mkdtemp(dir=folder))
                resting.app(data, out, "participant", "--group-maps", own, *options)
                for kind, found in flagged.items():
                    for table in out.glob(f"sub-{kind[0]}*/**/*_metrics.tsv"):
                        found += map(flags_of, read_metrics(table))
            counts = Counter(flag for found in flagged.values() for own in found for flag in own)
            total = sum(map(len, flagged.values()))
            kinds = ", ".join(f"`{flag}` {n / total:.0%}" for flag, n in counts.most_common(3))
            shares = (f"{np.mean(list(map(bool, found))):.1%}" for found in flagged.values())
            rows.append([guide, *shares, kinds])
    print_table(("Guide", "Controls flagged", "Patients flagged", "Commonest flags"), rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in (parcels, voxels, fdr, flags):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
