"""The parts of the permutation test, against closed forms, statsmodels and nilearn."""

from itertools import product

import nibabel as nib
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import ndimage, stats

from bids_mixmod.analysis.adjacency import Voxels, parts_of
from bids_mixmod.analysis.enhancement import Enhancer
from bids_mixmod.analysis.permutation_test import NullDraws, corrected_p_values
from bids_mixmod.analysis.sign_flips import FlippedMap, draw_signs
from bids_mixmod.images.formats import open_image
from bids_mixmod.images.grid import MNI_WORLD, Grid

from support import save_mesh, sheet


def parts(shape):
    return [Voxels(Grid(shape, np.eye(4), MNI_WORLD))]


def scores_of(volume):
    """Return a volume's scores, with its voxels handed over in a random order."""
    flat = volume.ravel("F").astype("f4")
    voxels = np.random.default_rng(0).permutation(np.flatnonzero(flat))
    scores = np.zeros(flat.size)
    scores[voxels] = Enhancer(parts(volume.shape), voxels, flat.size).scores(flat[None, voxels])[0]
    return scores.reshape(volume.shape, order="F")


def test_scores_have_their_closed_form():
    volume = np.zeros((9, 9, 9))
    volume[:3, :3, :3], volume[1, 1, 1] = 2, 4  # A peak on a plateau.
    volume[3, :2, :2] = -3  # It touches the plateau, but has the other sign.
    volume[3, 3, 3] = 3  # It has only a corner in common with the plateau.
    volume[8, :, 0], volume[0, :, 8] = 0.9, 1.5  # One is too low, and both lie at the grid's edges.
    scores = scores_of(volume)
    plateau = 27**0.5 * 2**3 / 3
    expected = {
        (0, 0, 0): plateau,
        (1, 1, 1): plateau + (4**3 - 2**3) / 3,
        (3, 0, 0): 4**0.5 * 3**3 / 3,
        (3, 3, 3): 3**3 / 3,
        (8, 0, 0): 0,
        (0, 0, 8): 9**0.5 * 1.5**3 / 3,
    }
    assert {voxel: scores[voxel] for voxel in expected} == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(3))
def test_scores_are_nilearns(seed):
    from nilearn.mass_univariate._utils import calculate_tfce

    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(14, 12, 10)), 1)
    volume = 1.5 * noise / noise.std()
    high = volume * (abs(volume) >= 1)
    step = abs(high).max() / 1000
    faces = ndimage.generate_binary_structure(3, 1)
    # nilearn sums over its steps, and leaves out their width.
    theirs = step * abs(calculate_tfce(high[..., None], faces, dh=step)[..., 0])
    np.testing.assert_allclose(scores_of(volume), theirs, rtol=0.02)


def test_clusters_keep_to_their_surface_or_structure(tmp_path):
    axis = nib.cifti2.BrainModelAxis
    left, right = np.zeros((2, 4, 2, 2), bool)
    left[:2], right[2:3] = True, True
    models = (
        axis.from_surface(np.array([0, 1, 5, 24]), 25, "CortexLeft")
        + axis.from_mask(left, "ThalamusLeft", np.eye(4))
        + axis.from_mask(right, "ThalamusRight", np.eye(4))
    )
    path, values = tmp_path / "a.dscalar.nii", np.full((1, 16), 3, "f4")
    nib.Cifti2Image(values, (nib.cifti2.ScalarAxis(["a"]), models)).to_filename(path)
    mesh = save_mesh(tmp_path / "sheet.surf.gii", *sheet(5))
    found, _ = parts_of(open_image(path), {"CORTEX_LEFT": mesh})
    extents = np.repeat([3, 1, 8, 4], [3, 1, 8, 4])
    np.testing.assert_allclose(
        Enhancer(found, np.arange(16), 16).scores(values)[0], 9 * extents**0.5
    )


def test_signs_are_distinct_and_never_those_of_the_data():
    every = set(product([1], *[[1, -1]] * 6)) - {(1,) * 7}
    assert sorted(map(tuple, draw_signs(7, 5000, seed=3))) == sorted(every)
    for count in (11, 64, 300):
        signs = draw_signs(count, 1000, seed=1)
        assert len(np.unique(np.vstack([signs, np.ones(count)]), axis=0)) == 1001
        assert abs(signs[:, 1:].mean(axis=0)).max() < 0.15
        assert not np.array_equal(signs, draw_signs(count, 1000, seed=2))


def z_maps(matrix, values, signs):
    flipped = FlippedMap(matrix, [(np.arange(values.shape[1]), values.astype("f4"))])
    return flipped.z_maps(signs)[:, np.argsort(flipped.voxels)]


def z_by_statsmodels(values, matrix, present):
    fit = sm.OLS(values[present], matrix[present]).fit()
    return np.sign(fit.tvalues[0]) * stats.norm.isf(fit.pvalues[0] / 2)


@pytest.mark.parametrize("seed", range(3))
def test_the_data_get_the_ordinary_test_in_those_who_have_a_voxel(seed):
    rng = np.random.default_rng(seed)
    matrix = np.column_stack([rng.normal(size=20), np.ones(20), rng.normal(size=(20, 2))])
    values = matrix @ rng.normal(size=(4, 30)) / 2 + rng.normal(100, 1, (20, 30))
    values[:, 10:] *= rng.random((20, 20)) > 0.2
    expected = [z_by_statsmodels(voxel, matrix, voxel != 0) for voxel in values.T]
    np.testing.assert_allclose(z_maps(matrix, values, np.ones((1, 20)))[0], expected, 0.02, 1e-3)


def test_a_draw_flips_the_residuals_of_a_fit_that_favours_the_quiet():
    rng = np.random.default_rng(0)
    is_noisy, age = np.arange(20) < 5, rng.normal(size=20)
    matrix, sds = np.column_stack([is_noisy, np.ones(20), age]), 1 + 3.0 * is_noisy
    values = 5 + age[:, None] + sds[:, None] * rng.normal(size=(20, 2000))
    values[7, :20] = 0
    signs = draw_signs(20, 1, seed=0)

    def expected(voxel, weights):
        present, residuals = voxel != 0, np.zeros(20)
        residuals[present] = (
            sm.WLS(voxel[present], matrix[present, 1:], weights[present]).fit().resid
        )
        return z_by_statsmodels(signs[0] * residuals, matrix, present)

    found = z_maps(matrix, values, signs)[0, :40]
    weighted, plain = ([expected(v, w) for v in values.T[:40]] for w in (sds**-2, np.ones(20)))
    assert np.std(found - weighted) < np.std(found - plain) / 2
    np.testing.assert_allclose(found, weighted, atol=0.25)


def test_a_level_that_a_voxel_lacks_or_one_participant_has_does_no_harm():
    rng, order = np.random.default_rng(0), np.arange(16)
    matrix = np.column_stack([order % 2, np.ones(16), order < 2, order == 15])
    values = rng.normal(size=(16, 50))
    values[:2, :25] = 0
    expected = [z_by_statsmodels(v, np.delete(matrix, 2, 1), v != 0) for v in values.T[:25]]
    found = z_maps(matrix, values, np.vstack([np.ones(16), draw_signs(16, 9, 0)]))
    np.testing.assert_allclose(found[0, :25], expected, rtol=0.03, atol=0.01)
    assert abs(found).max() < 5


def test_p_values_count_the_data_and_ties():
    p = corrected_p_values(np.array([0, 2, 2.000001, 2.5, 9]), np.array([3.0, 1, 2]))
    assert p.tolist() == [1, 0.75, 0.75, 0.5, 0.25]


@pytest.mark.slow
@pytest.mark.parametrize("design", ["small noisy group", "skewed score"])
def test_real_nulls_hold_their_rate_where_variances_differ(real, design):
    """Shuffling makes a discovery in a third or more of these."""
    volumes = nib.load(real / "task/speech_zstat.nii.gz").get_fdata()[::3, ::3, ::3]
    values = volumes.reshape(-1, 21, order="F").T
    voxels = np.flatnonzero(values.all(axis=0))
    residuals = values[:, voxels] - values[:, voxels].mean(axis=0)
    rng, found = np.random.default_rng(0), []
    for seed in range(150):
        x = rng.exponential(size=21) if design == "skewed score" else 1.0 * (np.arange(21) < 5)
        null = (rng.permutation(residuals) * (1 + x[:, None])).astype("f4")
        flipped = FlippedMap(np.column_stack([x, np.ones(21)]), [(voxels, null)])
        draws = NullDraws(flipped, parts(volumes.shape[:3]), values.shape[1])
        p = corrected_p_values(draws.observed(), draws.maxima(draw_signs(21, 39, seed)))
        found.append(p.min() <= 0.05)
    assert 0 < np.mean(found) <= 0.08
