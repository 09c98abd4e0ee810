"""The spatial model on arrays, against planted truth."""

import nibabel as nib
import numpy as np
import pytest
from scipy import stats
from scipy.ndimage import gaussian_filter

from bids_mixmod import ConvergenceWarning, UnfittableError, fit_mixture, fit_spatial
from bids_mixmod.spatial import learning

from support import PAPER_MODELS, dice, refusal, sheet

SHAPE = (36, 40, 32)


def ball(shape=SHAPE, sizes=(3, 3, 3), radius=24, middle=0.45):
    offsets = (np.indices(shape).T - middle * np.array(shape)) * sizes
    return radius > np.linalg.norm(offsets, axis=-1).T


def noise(seed, fwhm=0, shape=SHAPE):
    field = gaussian_filter(
        np.random.default_rng(seed).normal(size=shape), fwhm / 2.355, mode="wrap"
    )
    return field / field.std()


def fit(values, model="bgim", **options):
    return fit_spatial(values, model, **({"voxel_size": 3, "statistic": "z"} | options))


@pytest.mark.parametrize("statistic", ["z", None])
@pytest.mark.parametrize("model", PAPER_MODELS)
def test_a_weak_region_is_found_whole(model, statistic):
    truth = ball()
    values = 2 * truth + noise(0)
    result = fit(values if statistic else 5 + 40 * values, model, statistic=statistic)
    assert dice(result.active() > 0, truth) > 0.9
    assert (result.refined, result.converged, result.plain.model) == (("positive",), True, model)
    assert np.allclose(result.posterior.sum(axis=-1), 1)
    assert result.posterior.min() >= 0


@pytest.mark.slow
@pytest.mark.parametrize("fwhm", [0, 3])
def test_the_false_discovery_rate_holds(fwhm):
    truth, shares, power = ball(), [], []
    for seed in range(8):
        found = fit(2.5 * truth + noise(seed, fwhm)).active(fdr=0.05) != 0
        shares.append(np.mean(~truth[found]))
        power.append(found[truth].mean())
    assert np.mean(shares) <= 0.05
    assert np.mean(power) > 0.75


def test_the_discoveries_are_the_largest_set_within_the_rate():
    result = fit(2 * ball() + noise(1))
    of_noise = np.sort(result.posterior[..., 0], axis=None)
    largest = np.sum(np.cumsum(of_noise) / np.arange(1, of_noise.size + 1) <= 0.1)
    assert np.count_nonzero(result.active(fdr=0.1)) == largest
    assert np.array_equal(result.active(0.9) != 0, result.posterior[..., 0] < 0.1)


def test_smooth_noise_beside_a_strong_region_is_marked_no_more_than_by_the_plain_fit():
    far, counts = ~ball(radius=21), []
    for seed in range(6):
        values = 5 * ball(radius=15) + noise(seed, 3)
        result = fit(values)
        by_plain = result.plain.predict_proba(values[far])[:, 0] < 0.5
        counts.append([np.count_nonzero(result.active()[far]), by_plain.sum()])
    assert np.less_equal(*np.sum(counts, axis=0))


def test_a_region_too_weak_for_the_plain_fit_is_found_in_rough_noise():
    truth = ball(radius=30)
    values = np.minimum(1.5 * truth + noise(0), 4)
    result = fit(values)
    assert values.max() < result.plain.fdr_cutoffs(0.05)[1]
    assert dice(result.active() > 0, truth) > 0.85


@pytest.mark.parametrize("seed", range(4))
def test_noise_alone_and_a_shuffled_map_get_the_plain_result(seed):
    shuffled = np.random.default_rng(seed).permutation((4 * ball() + noise(seed)).ravel())
    for values in (noise(seed, 3), shuffled.reshape(SHAPE)):
        result, plain = fit(values), fit_mixture(values, statistic="z")
        assert result.refined == ()
        assert np.array_equal(result.posterior.reshape(-1, 3), plain.predict_proba(values))
    assert np.sum(result.active(fdr=0.05) > 0) == pytest.approx(
        np.sum(values > plain.fdr_cutoffs(0.05)[1]), rel=0.01
    )


def test_both_signs_are_treated_alike():
    up, down = ball(radius=20, middle=0.3), ball(radius=20, middle=0.7)
    values = 2.5 * up - 2.5 * down + noise(2)
    result, mirrored = fit(values), fit(-values)
    assert min(dice(result.active() > 0, up), dice(result.active() < 0, down)) > 0.9
    assert np.abs(result.posterior - mirrored.posterior[..., [0, 2, 1]]).mean() < 1e-3
    assert np.all(result.active() * values >= 0)


@pytest.mark.parametrize(
    ("shape", "sizes", "radius"),
    [
        ((60, 60, 12), (2, 2, 7), 22),
        ((90, 90, 3), (2, 2, 2), 28),
        ((120, 120, 1), (2, 2, 20), 36),
        ((36, 40, 32), (0.2, 0.2, 0.2), 1.6),
        ((24, 24, 24), (7.5, 7.5, 7.5), 45),
    ],
    ids=["thick slices", "slab", "one slice", "mouse", "coarse"],
)
def test_any_voxels_serve(shape, sizes, radius):
    truth = ball(shape, sizes, radius)
    result = fit(2.5 * truth + noise(3, shape=shape), voxel_size=sizes)
    assert dice(result.active() > 0, truth) > 0.9


def test_nothing_outside_the_mask_counts_and_its_edge_is_found():
    truth, mask = ball(radius=30), np.indices(SHAPE)[0] < 16
    values = 2 * truth + noise(4)
    result = fit(np.where(mask, values, 9), mask=mask)
    assert np.array_equal(result.posterior, fit(np.where(mask, values, np.nan)).posterior, True)
    assert np.isnan(result.posterior[~mask]).all()
    assert np.mean(result.active()[15][truth[15]] > 0) > 0.9


def test_voxels_without_neighbours_are_fitted():
    values = 4 * ball(radius=30) + noise(5)
    scattered = np.all(np.indices(SHAPE) % 4 == 0, axis=0)
    result = fit(values * scattered, voxel_size=20)
    assert np.isfinite(result.posterior[scattered]).all()
    assert dice(result.active() > 0, ball(radius=30) & scattered) > 0.8


def test_lone_peaks_stay_active_and_wild_ones_spoil_nothing():
    values = 3 * ball() + noise(6)
    values[2, 2, 2], values[33, 37, 2], values[33, 2, 29] = 5.5, 1e9, -1e9
    active = fit(values).active()
    assert (active[2, 2, 2], active[33, 37, 2], active[33, 2, 29]) == (1, 1, -1)
    assert np.count_nonzero(active[31:, 35:, :5]) == 1
    assert dice(active > 0, ball()) > 0.95


def test_a_t_map_is_fitted_as_its_z_scores():
    z = 2.5 * ball() + noise(7)
    t = np.sign(z) * stats.t.isf(stats.norm.sf(abs(z)), 6)
    assert dice(fit(t, statistic="t", dof=6).active() > 0, fit(z).active() > 0) > 0.99


def test_a_surface_is_followed_and_not_the_space_around_it():
    points, triangles = sheet(120)
    truth = np.linalg.norm(points[:, :2] - [60, 120], axis=1) < 36
    # Folded in half, so that a silent bank lies within a millimetre of the active one.
    points[:, 2], points[:, 0] = points[:, 0] > 119, 119 - abs(points[:, 0] - 119)
    values = 2.5 * truth + noise(8, shape=truth.shape)
    result = fit_spatial(values, mesh=(points, triangles), statistic="z")
    assert dice(result.active() > 0, truth) > 0.93
    shuffled = np.random.default_rng(0).permutation(values)
    assert fit_spatial(shuffled, mesh=(points, triangles), statistic="z").refined == ()


def test_a_fit_that_does_not_settle_says_so(monkeypatch):
    monkeypatch.setattr(learning, "_MOST_TURNS", 1)
    with pytest.warns(ConvergenceWarning):
        assert not fit(2 * ball() + noise(0)).converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "melodic"}, ["melodic", *PAPER_MODELS]),
        ({"voxel_size": None}, ["voxel_size", "mesh"]),
        ({"voxel_size": (3, 0, 3)}, ["voxel_size", "positive"]),
        ({"voxel_size": (3, 3)}, ["voxel_size", "three", "(3, 3)"]),
        ({"mask": np.ones(3)}, ["mask", "shape"]),
        ({"values": np.ones(500)}, ["3D"]),
        ({"mesh": sheet(5), "voxel_size": None}, ["25 vertices"]),
        ({"mesh": (sheet(5)[0], sheet(6)[1]), "voxel_size": None}, ["triangles", "name"]),
    ],
)
def test_wrong_arguments_are_named(options, message):
    with refusal(ValueError, *message):
        fit(**({"values": noise(0)} | options))


def test_an_empty_map_is_refused():
    with pytest.raises(UnfittableError, match="Too few"):
        fit(np.zeros(SHAPE))


def test_real_runs_agree_better_than_by_the_plain_fit(real):
    import studies

    runs = studies.read("retest/fwhm-0_zstat")
    sizes, z = nib.affines.voxel_sizes(runs[0].affine), np.array([run.values for run in runs])
    scores = [fit(run.volume(), voxel_size=sizes).posterior[run.mask, 1] for run in runs]
    truths = [others > np.quantile(others, 0.95) for others in z.sum(axis=0) - z]
    assert np.mean(list(map(studies.auc, scores, truths))) >= 0.625
    pairs = [(a > 0.5, b > 0.5) for k, a in enumerate(scores) for b in scores[:k]]
    assert np.mean([dice(*pair) for pair in pairs]) >= 0.56


def test_real_nulls_stay_clean(real):
    import studies

    nulls = [one for s in ("faces_effects", "speech_zstat") for one in studies.nulls(s, 25, 3)]
    fits = [fit(one.volume(), voxel_size=nib.affines.voxel_sizes(one.affine)) for one in nulls]
    assert np.mean([result.active(fdr=0.05).any() for result in fits]) <= 0.06
    shares = [np.mean(f.active()[one.mask] != 0) for f, one in zip(fits, nulls, strict=True)]
    assert np.mean(np.array(shares) > 0.01) <= 0.02
