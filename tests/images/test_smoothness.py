"""Smoothness, against noise that was smoothed by a known kernel."""

import nibabel as nib
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from bids_mixmod.images.grid import Grid
from bids_mixmod.images.smoothness import estimate_smoothness

ZOOMS = np.array([2.0, 2.5, 3.0])


def estimate(volume, mask):
    grid = Grid(volume.shape, np.diag([*ZOOMS, 1]), 1)
    return estimate_smoothness(volume.ravel("F"), mask.ravel("F"), grid)


def noise(fwhm, shape=(70, 60, 50)):
    white = np.random.default_rng(0).normal(size=shape)
    smooth = gaussian_filter(white, fwhm / 2.3548 / ZOOMS, mode="wrap")
    return smooth / smooth.std()


@pytest.mark.parametrize("fwhm", [6, 9, 12])
def test_finds_the_kernel_inside_a_mask_and_beside_activation(fwhm):
    volume = noise(fwhm)
    volume[20:35, 20:35, 20:35] += 8
    mask = np.random.default_rng(1).random(volume.shape) < 0.7
    found = estimate(np.where(mask, volume, np.nan), mask)
    assert found.fwhm == pytest.approx(fwhm, rel=0.08)
    assert found.n_independent == pytest.approx(mask.sum() * ZOOMS.prod() / fwhm**3, rel=0.25)


def test_white_noise_and_single_slices():
    volume = noise(0)
    assert estimate(volume, volume != 0) == (pytest.approx(ZOOMS.prod() ** (1 / 3)), volume.size)
    plane = noise(8, (200, 200, 1))
    assert estimate(plane, plane != 0).fwhm == pytest.approx(8, rel=0.08)


def test_is_unknown_without_neighbours():
    volume = noise(6)
    assert estimate(volume, np.indices(volume.shape).sum(axis=0) % 2 == 0) is None
    assert estimate_smoothness(np.ones(10_242), np.ones(10_242, bool), None) is None


def test_fslr_vertices_are_followed_by_a_neighbour(real):
    faces = nib.load(real / "surfaces/conte69_32k_lh.surf.gii").darrays[1].data
    edges = np.sort(np.concatenate([faces[:, [0, 1]], faces[:, [1, 2]], faces[:, [0, 2]]]))
    assert np.unique(edges[edges[:, 1] - edges[:, 0] == 1, 0]).size > 0.96 * 32_492
    values = gaussian_filter(np.random.default_rng(0).normal(size=32_492), 4 / 2.3548)
    found = estimate_smoothness(values, values != 0, None)
    assert found == (None, pytest.approx(32_492 / 16, rel=0.15))
