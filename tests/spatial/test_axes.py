"""The spatial model's result does not depend on how a map's axes are stored."""

from itertools import permutations

import nibabel as nib
import numpy as np
import pytest
from nibabel.cifti2 import BrainModelAxis, Cifti2Image, ScalarAxis
from nilearn.datasets import load_sample_motor_activation_image

from bids_mixmod import fit_spatial, segment_img

from support import AFFINE, BRAIN, brain_map

TURN = [[2, -1], [0, 1], [1, -1]]


@pytest.mark.parametrize("axes", list(permutations(range(3)))[1:])
def test_an_array_in_any_order_and_direction(axes):
    data, sizes = brain_map() * np.where(np.abs(brain_map()) > 3, 0.6, 1), np.array([3, 4, 5])
    expected = fit_spatial(data, voxel_size=sizes, statistic="z")
    turned = np.flip(data, axes[:2]).transpose(axes)
    fit = fit_spatial(turned, voxel_size=sizes[list(axes)], statistic="z")
    back = np.flip(fit.posterior.transpose(*np.argsort(axes), 3), axes[:2])
    assert expected.refined
    assert np.array_equal(back, expected.posterior, equal_nan=True)


def test_a_real_map_as_an_image_and_as_an_array():
    image = nib.load(load_sample_motor_activation_image())
    labels = [
        nib.as_closest_canonical(segment_img(own, statistic="z", spatial=True).labels_img).dataobj
        for own in (image, image.as_reoriented(TURN))
    ]
    assert np.array_equal(*labels)
    data = nib.as_closest_canonical(image).get_fdata()
    signs = fit_spatial(data, voxel_size=3, statistic="z").active()
    assert np.array_equal(fit_spatial(data.T, voxel_size=3, statistic="z").active().T, signs)
    # An array has no affine, so the model learns from another sample of its voxels.
    assert np.sum((signs != 0) != (labels[0] > 1)) < 0.02 * np.count_nonzero(signs)


@pytest.mark.slow
def test_the_voxels_of_a_cifti_file():
    found = []
    for turn in ([[0, 1], [1, 1], [2, 1]], TURN):
        images = (
            nib.Nifti1Image(a, AFFINE).as_reoriented(turn) for a in (brain_map(), 1.0 * BRAIN)
        )
        image, brain = images
        inside = brain.get_fdata() > 0
        axes = ScalarAxis(["z"]), BrainModelAxis.from_mask(inside, "thalamus_left", image.affine)
        dense = Cifti2Image(image.get_fdata(dtype="f4")[inside][None], axes)
        posterior = segment_img(dense, statistic="z", spatial=True).positive_img.get_fdata()[0]
        found.append(posterior[np.argsort(dense.get_fdata()[0])])
    assert found[0] == pytest.approx(found[1], abs=1e-5)
