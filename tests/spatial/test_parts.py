"""The kernels, the context and the likelihood, against SciPy and closed forms."""

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.ndimage import gaussian_filter
from scipy.optimize import approx_fprime

from bids_mixmod.mixture.families import Gaussian
from bids_mixmod.spatial.context import contexts_of
from bids_mixmod.spatial.effects import (
    VALUES,
    Effect,
    densities_by_size,
    nearest_entries,
    noise_density,
)
from bids_mixmod.spatial.likelihood import Likelihood, Side
from bids_mixmod.spatial.vertices import VertexKernels
from bids_mixmod.spatial.voxels import VoxelKernels

from support import sheet


def test_voxel_kernels_are_gaussians_in_millimetres_without_their_middle():
    rng, sizes = np.random.default_rng(0), np.array([2, 3, 1.5])
    mask = rng.random((40, 21, 35)) < 0.8
    volume = rng.normal(size=mask.shape) * mask
    kernels = VoxelKernels(mask, sizes)
    means = kernels.sums(volume[mask].astype(np.float32)) / kernels.coverage
    for own, width in zip(means, (2, 4, 8), strict=True):
        middle = gaussian_filter(np.ones((1, 1, 1)), width / sizes, mode="constant")
        sums, weights = (
            (gaussian_filter(v, width / sizes, mode="constant") - middle * v)[mask]
            for v in (volume, 1.0 * mask)
        )
        assert own == pytest.approx(sums / weights, abs=0.005)
    assert np.var(means[1] * np.sqrt(kernels.extent * kernels.coverage[1])) == pytest.approx(
        1, abs=0.2
    )


@pytest.mark.parametrize("spacing", [(0.8, 0.8), (2, 2), (1.6, 2.4)])
def test_mesh_kernels_have_their_width_in_millimetres(spacing):
    points, triangles = sheet(101)
    points[:, :2] *= np.array(spacing) / 2
    impulse = (np.arange(len(points)) == len(points) // 2).astype(np.float32)
    kernels = VertexKernels(points, triangles, np.arange(len(points)))
    sums = kernels.sums(impulse)
    squares = np.sum((points - points[len(points) // 2]) ** 2, axis=1)
    assert np.sqrt(sums @ squares / 2) == pytest.approx([2, 4, 8], rel=0.03)
    assert kernels.extent == pytest.approx(1 / np.sum(sums[1] ** 2), rel=0.2)


@pytest.mark.parametrize("sd", [0, 1, 1.7])
def test_the_features_do_not_follow_a_voxels_own_noise_even_at_the_edge(sd):
    field = gaussian_filter(np.random.default_rng(1).normal(size=(200, 200, 12)), sd, mode="wrap")
    mask = np.indices(field.shape)[2] < 8
    z = (field[mask] / field.std()).astype(np.float32)
    (context,) = contexts_of(z, [VoxelKernels(mask, 2)])
    features, depth = context.features(context.slopes(np.ones(z.size))), np.nonzero(mask)[2]
    for chosen in (depth == 0, depth == 4):
        assert np.abs(np.corrcoef(z[chosen], features[:, chosen])[0, 1:]).max() < 0.1
    assert sd == 0 or np.corrcoef(z, context.means[0])[0, 1] > 0.8


@pytest.mark.parametrize(
    ("family", "size"),
    [
        ("gamma", stats.gamma(6.25, scale=0.48)),
        ("inverse-gamma", stats.invgamma(8.25, scale=21.75)),
    ],
    ids=["gamma", "inverse-gamma"],
)
def test_an_active_value_is_an_effect_plus_noise(family, size):
    effect, y = Effect(family, 3.0, 0.4), np.array([-1.0, 0, 2, 5, 9])
    assert (size.mean(), size.std()) == pytest.approx((3, 1.2))
    exact = [
        integrate.quad(lambda e, v=v: size.pdf(e) * stats.norm.pdf(v - e), 0, 30)[0] for v in y
    ]
    assert np.exp(effect.logpdf(y)) == pytest.approx(exact, rel=0.01)
    table = effect.shares() @ densities_by_size(-1, Gaussian(0, 1)) / np.sqrt(2 * np.pi)
    assert np.interp(-y, VALUES, table) == pytest.approx(exact, rel=0.03)


def test_the_gradient_is_that_of_the_loss():
    rng, noise = np.random.default_rng(2), Gaussian(0.1, 1.1)
    z = (rng.normal(size=2000) + rng.choice([0, 3, -3], 2000)).astype(np.float32)
    features, entries = rng.normal(size=(3, z.size)).astype(np.float32), nearest_entries(z)
    densities = [densities_by_size(sign, noise) for sign in (1, -1)]
    likelihood = Likelihood(
        rng.uniform(1, 3, z.size),
        entries,
        [features, -features],
        densities,
        [0],
        1.0,
        noise_density(noise)[entries],
    )

    def loss(vector):
        return likelihood.loss([Side("inverse-gamma", row) for row in np.split(vector, 2)])

    vector = np.array([1.0, -1, -3, -1, -0.5, 1, 0.3, 1.2, -1.3, -2, 0, 0.4, -1, 0.2])
    slopes = [approx_fprime(vector, lambda v: loss(v)[0], step) for step in (1e-3, -1e-3)]
    assert loss(vector)[1] == pytest.approx(np.mean(slopes, axis=0), abs=0.02)
