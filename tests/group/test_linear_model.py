"""The t values of group tests, against SciPy, statsmodels and the formulas in full matrices."""

import nibabel as nib
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from bids_mixmod import fit_mixture
from bids_mixmod.analysis.linear_model import LinearModel


def two_groups(first, second, *covariates):
    is_second = np.repeat([0.0, 1.0], [first, second])
    matrix = np.column_stack([is_second, np.ones(first + second), *covariates])
    return matrix, np.repeat([first, second], [first, second])


def satterthwaite(matrix, variances):
    """Return Bell and McCaffrey's degrees of freedom, from the eigenvalues that define them."""
    rest = np.eye(len(matrix)) - matrix @ np.linalg.pinv(matrix)
    weights = np.linalg.pinv(matrix)[0] ** 2 / np.diag(rest) * variances
    roots = np.linalg.eigvalsh(rest @ np.diag(weights) @ rest)
    return roots.sum() ** 2 / np.square(roots).sum()


def test_a_mean_is_students_test():
    values = np.random.default_rng(0).normal(0.5, 1, (9, 50))
    found, truth = LinearModel(np.ones((9, 1))).test(values), stats.ttest_1samp(values, 0)
    np.testing.assert_allclose(found.effect, values.mean(axis=0))
    np.testing.assert_allclose(found.t, truth.statistic, rtol=1e-6)
    np.testing.assert_allclose(2 * stats.norm.sf(abs(found.z)), truth.pvalue, rtol=1e-3)


@pytest.mark.parametrize("sizes", [(6, 6), (4, 20), (15, 3)])
def test_two_groups_give_welchs_t(sizes):
    values, model = (
        np.random.default_rng(1).normal(size=(sum(sizes), 50)),
        LinearModel(*two_groups(*sizes)),
    )
    truth = stats.ttest_ind(values[sizes[0] :], values[: sizes[0]], equal_var=False)
    np.testing.assert_allclose(model.test(values).t, truth.statistic, rtol=1e-6)
    spreads = [(1, n**-0.5, n) for n in sizes]  # Each group's variance is one over its size.
    assumed = stats.ttest_ind_from_stats(0, *spreads[0][1:], *spreads[1], equal_var=False)
    assert 2 * stats.t.sf(abs(assumed.statistic), model.dof) == pytest.approx(assumed.pvalue)


@pytest.mark.parametrize("seed", range(6))
def test_covariates_and_missing_voxels_against_statsmodels(seed):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(16, 40))
    covariates = rng.normal(40, 10, count), rng.gamma(2, 1e-3, count)
    matrix, sizes = two_groups(7, count - 7, *covariates)
    if seed % 2:  # A slope.
        matrix[:, 0], sizes = rng.normal(size=count), None
    values = rng.standard_t(4, (count, 8)) * 10.0 ** rng.integers(-6, 6)
    for voxel in range(4):
        values[rng.choice(count, voxel + 1, replace=False), voxel] = 0
    found = LinearModel(matrix, sizes).test(values)
    for voxel, column in enumerate(values.T):
        has = column != 0
        truth = sm.OLS(column[has], matrix[has]).fit(cov_type="HC2")
        dof = satterthwaite(matrix[has], 1 if sizes is None else 1 / sizes[has])
        assert found.effect[voxel] == pytest.approx(truth.params[0], rel=1e-5)
        assert found.t[voxel] == pytest.approx(truth.tvalues[0], rel=1e-5)
        z = stats.norm.ppf(stats.t.cdf(truth.tvalues[0], dof))
        assert found.z[voxel] == pytest.approx(z, abs=1e-3)


def test_voxels_that_cannot_be_tested_are_zero():
    values = np.random.default_rng(2).normal(size=(12, 5))
    values[::2, 0] = 0  # Only half have it.
    values[:4, 1] = 0  # One group lacks it.
    values[:3, 2] = 0  # One group has no variance to go by.
    values[:, 3] = 1.25
    found = LinearModel(*two_groups(4, 8)).test(values)
    assert [list(own != 0) for own in found] == [[False] * 4 + [True]] * 3


@pytest.mark.parametrize(("small", "spread", "most"), [(9, 1, 2), (4, 3, 3)])
def test_real_nulls_rarely_have_a_discovery(real, small, spread, most):
    """Thirty random splits of 18 or more people. With the pooled test, uneven ones mostly fail."""
    data = nib.load(real / "task/speech_zstat.nii.gz").get_fdata()[::2, ::2, ::2]
    values, rng = data[(data != 0).all(axis=-1)].T, np.random.default_rng(0)
    model, found = LinearModel(*two_groups(small, len(values) - small)), []
    for _ in range(30):
        split = rng.permutation(values - values.mean(axis=0))
        split[:small] *= spread
        pooled = stats.ttest_ind(split[small:], split[:small]).pvalue
        z = model.test(split).z
        low, high = fit_mixture(z, statistic="z").fdr_cutoffs(0.05)
        ours = ((z < low) | (z > high)).any()
        found.append([ours, stats.false_discovery_control(pooled).min() <= 0.05])
    ours, pooled = np.sum(found, axis=0)
    assert ours <= most and (spread == 1 or pooled > 10)
