"""The permutation test on real data: nulls, power, real effects, a slope's z, and its cost.

The parts nulls, power, real and slope take about an hour together. Shuffling is the usual test as
we wrote it for comparison: Freedman and Lane's permutations, or sign flips for a mean, with TFCE of
the ordinary t.

Nulls are made as in group_tests.py, and each gets 99 draws. Ours has 200 of each of four task
studies, and 800 of the 12 resting networks, which are corrected together. For power, an effect is
planted on a grid of 6 mm, in 12 maps of each task study and of 30 people pooled from three. On the
real means, ours has 5000 draws, and TFCE of t has 499 on the voxels that everyone has. A slope's z
map is scored on 500 nulls.

The parts speed and memory time whole commands, with their page, for two groups and age. The brain
has 235,000 voxels. Most of a draw is TFCE, so its time grows slowly with the number of
participants. One map's residuals are held at a time. The manual's ratios span two repeats.
"""

from common import group_maps, medians, print_table, real_data, seconds, span  # isort: split

import argparse
import shutil
import subprocess
import sys
import tempfile
import warnings
from contextlib import chdir
from functools import cache, partial
from itertools import product
from multiprocessing import Pool
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.processing import resample_from_to
from nilearn.datasets import load_mni152_brain_mask
from nilearn.maskers import NiftiMasker
from nilearn.mass_univariate import permuted_ols
from scipy import stats
from tfce import tfce

from bids_mixmod.analysis.adjacency import Voxels
from bids_mixmod.analysis.enhancement import Enhancer
from bids_mixmod.analysis.linear_model import LinearModel
from bids_mixmod.analysis.permutation_test import LEVEL, NullDraws, corrected_p_values
from bids_mixmod.analysis.sign_flips import FlippedMap, draw_signs

from app_cost import APP, run
from group_tests import TASKS, bh, ours, resting_weights
from studies import Map, dice, noise, participants, patches

FIT = f"{APP}-fit"
DRAWS, NULLS, PLANTS = 99, 200, 12
NETWORKS, POOLED = "12 resting networks", "30 of three studies"
DESIGNS = {
    "mean": "A mean",
    "mean, covariates": "A mean, with two covariates",
    "halves": "Two equal groups",
    "halves, doubled": "Two equal groups, one with its residuals doubled",
    "quarter, doubled": "A quarter of the people, with residuals doubled",
    "quarter, doubled, missing": "The same, and each lacks a fifth of the voxels",
    "quarter, regional": "The same group, doubled in a quarter of the brain",
    "slope": "A slope",
    "skewed": "A skewed score, with noise that grows with it",
    "halves, covariates": "Two groups, with two covariates",
}


@cache
def residuals(study):
    """Return a study's maps less their mean. Its values are by map, participant and voxel."""
    if study == NETWORKS:
        group = Map(resting_weights().mean(axis=0), np.ones((10, 10, 10), bool), np.eye(4))
    else:
        group = participants(study)
        group = group._replace(values=group.values[None])
    return group._replace(values=group.values - group.values.mean(axis=1, keepdims=True))


@cache
def coarse(study):
    """Return the `residuals` on a grid of 6 mm, on which nilearn takes seconds for a map."""
    faces = participants("faces_effects")
    grid = faces.mask[::2, ::2, ::2].shape, faces.affine * [2, 2, 2, 1]
    volumes = []
    for group in map(residuals, TASKS[1:] if study == POOLED else [study]):
        for values in group.values[0] / np.median(group.values[0].std(axis=0)):
            image = resample_from_to(group._replace(values=values).image(), grid, 0)
            volumes.append(image.get_fdata())
    mask = np.all(volumes, axis=0)
    return Map(np.array(volumes)[None, :, mask], mask, grid[1])


def assigned(design, values, rng):
    """Return a design's matrix, and the participants' `values` as they are under its null."""
    values = rng.permutation(values, axis=1)[:, :30]
    _, count, n_voxels = values.shape
    kind, *details = design.split(", ")
    if kind == "mean":
        columns = [np.ones(count)]
        values *= rng.choice([-1, 1], (count, 1))
    else:
        tested = {
            "halves": np.arange(count) < count // 2,
            "quarter": np.arange(count) < round(count / 4),
            "slope": stats.zscore(rng.normal(size=count)) / 2,  # Spread like two equal groups.
            "skewed": rng.exponential(size=count),
        }[kind]
        columns = [tested - tested.mean(), np.ones(count)]
    if kind == "skewed":
        values *= 0.5 + tested[:, None]
    if "covariates" in details:  # The first goes with any groups.
        covariates = rng.normal(size=count) + columns[0], np.arange(count) % 2
        columns += [covariate - covariate.mean() for covariate in covariates]

    def slab(share):
        return (np.arange(n_voxels) - rng.integers(n_voxels)) % n_voxels < share * n_voxels

    if "doubled" in details:
        values[:, tested] *= 2
    if "regional" in details:
        values[:, tested] *= 1 + slab(1 / 4)
    if "missing" in details:
        values *= [~slab(1 / 5) for _ in range(count)]
    return np.column_stack(columns), values


def flat_indices(group):
    return np.ravel_multi_index(np.nonzero(group.mask), group.mask.shape, order="F")


def by_flips(group, matrix, values, rng):
    """Return our scores of one map, and a function from some draws' numbers to their maxima."""
    voxels, is_tested = flat_indices(group), LinearModel(matrix).test(values).z != 0
    flipped = FlippedMap(matrix, [(voxels[is_tested], values[:, is_tested].astype("f4"))])
    draws = NullDraws(flipped, [Voxels(group.grid)], group.mask.size)
    signs = draw_signs(len(matrix), DRAWS, rng.integers(2**32))
    return draws.observed()[voxels], lambda numbers: draws.maxima(signs[numbers])


def by_shuffles(group, matrix, values, rng):
    """The same for the usual test: Freedman and Lane's shuffles, and TFCE of the ordinary t."""
    count, n_regressors = matrix.shape
    basis = np.linalg.qr(np.roll(matrix, -1, axis=1))[0]
    values = (values - basis[:, :-1] @ (basis[:, :-1].T @ values)).astype("f4")
    squares = np.square(values).sum(axis=0)
    enhancer = Enhancer([Voxels(group.grid)], flat_indices(group), group.mask.size)
    if n_regressors == 1 or not np.ptp(matrix[:, 0]):  # A mean takes flips.
        moved = [basis * rng.choice([-1, 1], (count, 1)) for _ in range(DRAWS)]
    else:
        moved = [rng.permutation(basis) for _ in range(DRAWS)]

    def scores(bases):
        fitted = np.array(bases, "f4").swapaxes(1, 2) @ values
        variances = (squares - np.square(fitted).sum(axis=1)) / (count - n_regressors)
        return enhancer.scores(fitted[:, -1] / np.sqrt(variances))

    return scores([basis])[0], lambda numbers: scores(moved[numbers]).max(axis=1)


def has_discovery(method, design, study, seed):
    """Tell whether one null has a discovery. The draws stop once it can have none."""
    group, rng = residuals(study), np.random.default_rng([seed, *f"{design}{study}".encode()])
    matrix, maps = assigned(design, group.values, rng)
    tests = [method(group, matrix, values, np.random.default_rng(seed)) for values in maps]
    highest, maxima = max(scores.max() for scores, _ in tests), np.zeros(DRAWS)
    for numbers in (slice(first, first + 11) for first in range(0, DRAWS, 11)):
        maxima[numbers] = np.max([maxima_of(numbers) for _, maxima_of in tests], axis=0)
        if corrected_p_values(highest, maxima) > LEVEL:
            return False
    return True


def nulls():
    """Shuffling has 300 nulls, and no way to deal with missing voxels."""
    rows = []
    for study in (*TASKS, NETWORKS):
        residuals(study)
    with Pool() as pool:

        def percent(method, design, studies, count):
            found = pool.starmap(
                partial(has_discovery, method, design), product(studies, range(count))
            )
            return 100 * np.reshape(found, (len(studies), -1)).mean(axis=1)

        for design, title in DESIGNS.items():
            flips = percent(by_flips, design, TASKS, NULLS)
            networks = percent(by_flips, design, [NETWORKS], 4 * NULLS)
            rows.append([title, f"{flips.mean():.1f}", span(flips, 1), f"{networks[0]:.1f}", ""])
            if "missing" not in design:
                rows[-1][-1] = f"{percent(by_shuffles, design, TASKS, 75).mean():.1f}"
            print(*rows[-1], sep="; ", file=sys.stderr, flush=True)
    print("Percent of nulls with a corrected discovery.\n")
    print_table(["Design", "Ours", "By study", NETWORKS, "Shuffling"], rows)


def with_planted_effect(design, study, seed):
    """Return a design, and values that gain an effect in a tenth of the brain, with those voxels.

    Two groups of 13 differ by 1.8 SDs, and fewer people by as much more as keeps their t.
    """
    group, rng = coarse(study), np.random.default_rng([seed, *study.encode()])
    matrix, (values,) = assigned(design, group.values, rng)
    truth, size = patches(group, 0.1, rng), 1.8 * np.sqrt(26 / len(values))
    return matrix, values + size * matrix[:, :1] * truth * values.std(axis=0), truth


def masker_of(group):
    return NiftiMasker(nib.Nifti1Image(group.mask.astype("u1"), group.affine)).fit()


def powers(design, study, seed):
    """Return the share of one planted effect that we, nilearn and shuffling find."""
    group, rng = coarse(study), np.random.default_rng(seed)
    matrix, values, truth = with_planted_effect(design, study, seed)
    tests = (method(group, matrix, values, rng) for method in (by_flips, by_shuffles))
    flips, shuffles = (corrected_p_values(scores, f(slice(None))) for scores, f in tests)
    options = {"n_perm": DRAWS, "random_state": seed, "masker": masker_of(group), "verbose": 0}
    log_p = permuted_ols(matrix[:, :1], values, tfce=True, **options)["logp_max_tfce"][0]
    return [np.mean(p[truth] < 1.001 * LEVEL) for p in (flips, 10**-log_p, shuffles)]


def power():
    studies, rows = [*TASKS, POOLED], []
    with Pool() as pool:
        for design in ("halves", "slope"):
            found = pool.starmap(partial(powers, design), product(studies, range(PLANTS)))
            by_study = np.reshape(found, (len(studies), PLANTS, -1)).mean(axis=1)
            rows.append([DESIGNS[design], *(f"{share:.2f}" for share in by_study.mean(axis=0))])
            rows[-1] += [span(by_study[:, 0] / by_study[:, peer], 2) for peer in (1, 2)]
    header = "Ours", "nilearn", "Shuffling", "Ours over nilearn's", "Over shuffling's"
    print_table(["Design", *header], rows)


def real():
    """The command on each study's own mean, beside thresholds of its z map and plain TFCE."""
    rows = []
    for study in TASKS:
        stack = real_data() / f"task/{study}.nii.gz"
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            options = "--permutations", "5000", "--fdr", "0.05", "--no-reports"
            subprocess.run(
                [FIT, stack, "--test", "mean", "-o", "out", *options], capture_output=True
            )
            patterns = "stat-z", "tfce+thresholded", "bgim+thresholded"
            paths = (next(Path("out/group").glob(f"*{word}*.nii.gz")) for word in patterns)
            z, corrected, mixture = (nib.load(path).get_fdata() for path in paths)
        tested = z != 0
        found = corrected[tested], mixture[tested], bh(z[tested]), abs(z[tested]) > 3.09
        rows.append(
            [study, *(f"{np.mean(kept != 0):.1%}" for kept in found), *left_out_heights(study)]
        )
    header = "TFCE", "Mixture", "BH", "Beyond 3.09", "TFCE of t", "Dice with all heights"
    print_table(["Study", *header], rows)


def left_out_heights(study):
    """Return what TFCE of t finds, and how well ours agrees with TFCE of z from a height of 0."""
    group = participants(study)
    count, voxels = len(group.values), flat_indices(group)
    signs = np.vstack([np.ones(count), draw_signs(count, 499, 0)])
    z = FlippedMap(np.ones((count, 1)), [(voxels, group.values.astype("f4"))]).z_maps(signs)
    t = np.sign(z) * np.sqrt((count - 1) * np.expm1(z**2 / (count - 1.5)))
    enhancer = Enhancer([Voxels(group.grid)], voxels, group.mask.size)
    whole = (abs(tfce(maps.T, adjacency=enhancer._neighbours)).T for maps in (t, z))
    of_t, of_z, of_ours = (
        corrected_p_values(scores[0], scores[1:].max(axis=1)) <= LEVEL
        for scores in (*whole, enhancer.scores(z))
    )
    return f"{of_t.mean():.1%}", f"{dice(of_z, of_ours):.3f}"


def slope_z_maps(matrix, values, seed):
    """Return a slope's z map, and z maps from the pooled draws of its HC2 t and our ordinary t."""
    model, signs = LinearModel(matrix), draw_signs(len(matrix), DRAWS, seed)
    estimates, centred = model.test(values), values - values.mean(axis=0)
    hc2_draws = [model.test(centred[:, ::4] * row[:, None]).t for row in signs]
    flipped = FlippedMap(matrix, [(np.arange(values.shape[1]), values.astype("f4"))])
    ordinary = flipped.z_maps(np.ones((1, len(matrix))))[0]

    def calibrated(observed, draws):
        pooled = np.sort(np.abs(draws), axis=None)
        p = (1 + pooled.size - np.searchsorted(pooled, abs(observed))) / (1 + pooled.size)
        return np.sign(observed) * stats.norm.isf(p / 2)

    by_draws = calibrated(estimates.t, hc2_draws), calibrated(ordinary, flipped.z_maps(signs))
    return estimates.z, *by_draws


def slope_scores(design, study, seed):
    """Return for each of `slope_z_maps` the power of --fdr, or whether it errs under a null."""
    if design == "planted":
        matrix, values, truth = with_planted_effect("slope", study, seed)
        return [np.mean(ours(z)[truth] > 0) for z in slope_z_maps(matrix, values, seed)]
    rng = np.random.default_rng([seed, *study.encode()])
    matrix, (values,) = assigned(design, coarse(study).values, rng)
    return [ours(z).any() for z in slope_z_maps(matrix, values, seed)]


def slope():
    """Whether the draws would calibrate a slope's z map better than its degrees of freedom do."""
    studies, rows = [*TASKS, POOLED], []
    with Pool() as pool:
        for design, count in (("slope", NULLS // 2), ("skewed", NULLS // 2), ("planted", PLANTS)):
            found = pool.starmap(partial(slope_scores, design), product(studies, range(count)))
            rows.append([design, *(f"{share:.1%}" for share in np.mean(found, axis=0))])
    print("Nulls with a discovery under --fdr 0.05, and the share of a planted slope found.\n")
    print_table(["Design", "Today's z", "HC2 t, by draws", "Ordinary t, by draws"], rows)


def write_study(count, n_maps):
    """Write participants who have real networks in noise of 8 mm, in a brain mask of 2 mm."""
    brain, rng = load_mni152_brain_mask(2), np.random.default_rng(0)
    mask = brain.get_fdata() > 0
    networks = resample_from_to(group_maps(1).slicer[..., 0], brain, 0).get_fdata()[mask]
    fields = np.array([noise(mask, 4, rng) for _ in range(min(count + n_maps, 120))], "f4")
    for person in range(count):
        mixing = np.linalg.qr(rng.normal(size=(len(fields), n_maps)))[0].T.astype("f4")
        values = np.zeros((*mask.shape, n_maps), "f4")
        values[mask] = (mixing @ fields + networks * (abs(networks) > 3) / count**0.5).T
        nib.Nifti1Image(values, brain.affine).to_filename(f"sub-{person:04}_effect.nii")
    rows = [f"sub-{k:04}\t{'ab'[k % 2]}\t{rng.integers(20, 70)}\n" for k in range(count)]
    Path("table.tsv").write_text("participant_id\tgroup\tage\n" + "".join(rows))
    return Map(None, mask, brain.affine)


def command(draws, nprocs):
    """Return the seconds and megabytes of a whole test of two groups and age, with its page."""
    shutil.rmtree("out", ignore_errors=True)
    test = "--test", "group", "--covariates", "age", "--table", "table.tsv", "--nprocs", str(nprocs)
    permutations = ("--permutations", str(draws)) if draws else ()
    return run(FIT, *sorted(Path().glob("sub-*.nii")), "-o", "out", *test, *permutations)


def speed():
    """30 participants at 2 mm. nilearn's time for a draw leaves out all that it does only once."""
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        masker = masker_of(write_study(30, 1))
        values = np.vstack([masker.transform(path) for path in sorted(Path().glob("sub-*.nii"))])
        nilearn = partial(permuted_ols, np.arange(30.0)[:, None] % 2, values, verbose=0)
        few, more = (seconds(partial(nilearn, n_perm=n, masker=masker, tfce=True)) for n in (2, 14))
        theirs, rows = (more - few) / 12, []
        for draws in (1000, 5000):
            one, two = medians([partial(command, draws, nprocs) for nprocs in (1, 2)], 3)
            rows.append(
                [draws, f"{one:.0f} s", f"{theirs * draws / one:.0f}×", f"{one / two:.2f}×"]
            )
    print(f"nilearn takes {theirs:.2f} s a draw, on {values.shape[1]:,} voxels.\n")
    print_table(["Draws", "One core", "Against nilearn", "Gain of a second core"], rows)


def memory():
    """On two cores. The time for a draw is what the permutations add, for each map."""
    rows = []
    for count, n_maps, all_draws in ((100, 20, (32, 320)), (1000, 1, (1000,))):
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            write_study(count, n_maps)
            without, _ = command(0, 2)
            for draws in all_draws:
                elapsed, peak = command(draws, 2)
                each = 1000 * (elapsed - without) / draws / n_maps
                rows.append(
                    [count, n_maps, draws, f"{elapsed:.0f} s", f"{each:.0f} ms", f"{peak:.0f} MB"]
                )
    print_table(["Participants", "Maps", "Draws", "Time", "A draw", "Memory"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (nulls, power, real, slope, speed, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    warnings.simplefilter("ignore")
    for name in parser.parse_args().only:
        parts[name]()
